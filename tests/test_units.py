import pytest

from qdot_lightning.errors import QdotError
from qdot_lightning.units import format_duration, format_si, parse_rates_mhz, parse_seconds


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("10ns", 1e-8),
        ("10us", 1e-5),
        ("2.5 \u00b5s", 2.5e-6),
        ("2.5\u03bcs", 2.5e-6),
        (" 17ms ", 0.017),
        ("3s", 3.0),
        ("1e-8", 1e-8),
        ("127.99787ns", 1.2799787e-7),
    ],
)
def test_a_duration_is_parsed_exactly(text, seconds):
    assert parse_seconds(text) == seconds


@pytest.mark.parametrize("text", ["", "0", "-1ns", "nan", "inf", "1e999", "10 MHz", "10MS", "ns", "1,5ms"])
def test_anything_but_a_positive_duration_is_refused_with_an_example(text):
    with pytest.raises(QdotError, match="for example 10ns"):
        parse_seconds(text)


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (2290.4, "Hz", "2.29 kHz"),
        (999.9, "Hz", "1 kHz"),
        (1e-8, "s", "10 ns"),
        (-4.2e-5, "s", "-42 µs"),
        (0.0, "Hz", "0 Hz"),
        (float("inf"), "Hz", "inf Hz"),
        (1e20, "Hz", "1e+20 Hz"),
    ],
)
def test_a_quantity_gets_three_figures_and_a_prefix(value, unit, text):
    assert format_si(value, unit) == text


@pytest.mark.parametrize(
    ("values", "rates_mhz"),
    [
        (["2 kHz", "12 kHz"], [0.002, 0.012]),
        (["500 kHz", 1, "2"], [0.5, 1, 2]),
        ([1, "2 MHz", "3 /us"], [1, 2, 3]),
        ([0, "12 kHz"], [0, 0.012]),
        ([" 4", "+4", "4.", ".5", "1e1", "1_000"], [4, 4, 4, 0.5, 10, 1000]),
        ([repr(13 / 3), repr(0.1 + 0.2)], [13 / 3, 0.1 + 0.2]),
    ],
)
def test_each_rate_of_a_list_has_its_own_unit(values, rates_mhz):
    assert parse_rates_mhz(values) == rates_mhz


@pytest.mark.parametrize("values", [[2, "12 kHz"], ["2", "5", "12kHz"], [2, 0, "40 /s"]])
def test_a_unit_that_may_be_meant_for_the_numbers_before_it_is_refused(values):
    with pytest.raises(QdotError, match="give each its own"):
        parse_rates_mhz(values)


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.2, "200 ms"), (90, "90 s"), (5400, "90 min"), (2.21e6, "25.6 days")]
)
def test_a_long_duration_is_not_in_kiloseconds(seconds, text):
    assert format_duration(seconds) == text
