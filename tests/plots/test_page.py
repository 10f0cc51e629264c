"""The page of `qdot estimate --plot FILE.html`. The slow tests open it in Chromium."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import rows

from qdot_lightning import simulate

TELEGRAPH = ["--system", "telegraph", "--dt", "10ns"]
MODEL = "Bokeh.documents[0].get_model_by_name"


def telegraph(n_traces, duration_us):
    rates = {"gamma_in": 1, "gamma_out": 3}
    return simulate(n_traces, duration_us=duration_us, system="telegraph", parameters=rates).traces.astype(
        float
    )


def test_a_missing_extra_or_a_taken_name_is_refused_before_any_file_is_read(refuses, monkeypatch):
    Path("mine.html").write_text("mine")
    refuses("mine.html exists", "estimate", "absent.npy", "--plot", "mine.html")
    monkeypatch.setitem(sys.modules, "bokeh.plotting", None)
    refuses("'html' extra", "estimate", "absent.npy", "--plot", "new.HTML")
    assert [(each.name, each.read_text()) for each in Path().glob("*.*ml")] == [("mine.html", "mine")]


def test_many_traces_give_one_file_that_says_what_it_leaves_out(qdot, monkeypatch):
    monkeypatch.setattr("qdot_lightning.cli.commands.estimate_output._MAX_PLOTS", 2)
    monkeypatch.setattr("qdot_lightning.plots.page.MOST_POINTS", 70)
    np.save("a.npy", np.ones((3, 40)))
    assert qdot("estimate", "a.npy", *TELEGRAPH, "--plot", "out/a.html")[0] == 0
    [page] = Path("out").iterdir()
    text = page.read_text(encoding="utf-8")
    assert "first 2 of 3 estimates" in text and "there are 80. Of each 8 in a row" in text
    assert text.count("<option>") == 2


class Tab:
    """A `Tab` holds an open page, and what that has requested or got wrong."""

    def __init__(self, browser, path):
        self.page, self.requests, self.errors = (
            browser.new_page(viewport={"width": 1280, "height": 1200}),
            [],
            [],
        )
        self.page.set_default_timeout(60_000)
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("pageerror", self._complain)
        self.page.on("console", lambda line: line.type in ("error", "warning") and self._complain(line.text))
        self.address = Path(path).absolute().as_uri()
        self.page.goto(self.address)
        self.page.wait_for_function(
            "document.getElementById('status').textContent && Bokeh.documents[0].is_idle"
        )

    def _complain(self, error):
        self.errors.append(str(error))

    @property
    def text(self):
        return self.page.inner_text("body")

    def drawn(self, name):
        """Return the times and the values that Bokeh has been given to draw under this name."""
        return np.array(
            self.page.evaluate(f"['x', 'y'].map((key) => [...{MODEL}('{name}').data[key]])"), float
        )

    def label(self, axis):
        return self.page.evaluate(f"{MODEL}('{axis}').axis_label.text")

    def is_shown(self, panel):
        return self.page.evaluate(f"{MODEL}('{panel}').visible")

    def zoom_to_dots(self):
        """Turn the mouse's wheel over the trace until each point has a dot."""
        self.page.locator("#plot").hover(position={"x": 700, "y": 100})
        while "dot" not in (status := self.page.inner_text("#status")):
            self.page.mouse.wheel(0, -300)
            self.page.wait_for_function(
                "(old) => document.getElementById('status').textContent != old", arg=status
            )
        return self.drawn("dots")


@pytest.fixture
def page_of(qdot, browser):
    """Run `qdot estimate` and open its page, which must ask for nothing else and raise no error."""
    tabs = []

    def run(*words):
        status, _, stderr = qdot("estimate", *words, "--plot", "page.html")
        assert status == 0, stderr
        tabs.append(Tab(browser, "page.html"))
        return tabs[-1]

    yield run
    for tab in tabs:
        tab.page.close()
        assert [url for url in tab.requests if not url.startswith(("data:", "blob:"))] == [tab.address]
        assert tab.errors == []


def assert_draws_the_states(tab, states, signal, tolerance):
    """Zoom in, and compare with consecutive rows of `--states` and with the `signal` of each row."""
    times_s, values = tab.zoom_to_dots()
    all_times_s, levels = (np.array([float(row[key]) for row in states]) for key in ("time_s", "level"))
    first = np.abs(all_times_s - times_s[0]).argmin()
    shown = slice(first, first + len(times_s))
    assert len(times_s) > 100
    np.testing.assert_allclose(times_s, all_times_s[shown], rtol=1e-11)
    np.testing.assert_allclose(values, signal[shown], rtol=0, atol=tolerance)
    corners_s, steps = tab.drawn("levels")
    assert np.array_equal(steps[np.searchsorted(corners_s, times_s, side="right") - 1], levels[shown])
    assert np.ptp(levels[shown])


@pytest.mark.slow
def test_a_zoom_shows_the_very_samples_of_a_nanoampere_on_a_large_offset(page_of):
    signal = 1 + 1e-9 * telegraph(1, 1000)[0]
    signal[7::97] = np.nan
    np.savez("a.npz", **{"I (A)": signal})
    tab = page_of("a.npz", *TELEGRAPH, "--states", "states.csv")
    assert "100,000 points are in view" in tab.text and "gamma_out" in tab.text and "thinned" not in tab.text
    values = tab.drawn("samples")[1]
    assert (np.nanmin(values), np.nanmax(values)) == pytest.approx(
        (np.nanmin(signal), np.nanmax(signal)), abs=1e-15
    )
    assert np.mean(tab.drawn("means")[1]) == pytest.approx(np.nanmean(signal), abs=1e-12)
    assert tab.label("signal y") == "signal (A)"
    assert_draws_the_states(tab, rows("states.csv"), signal, 1e-15)


@pytest.mark.slow
def test_a_window_of_uneven_steps_keeps_the_clock_of_its_trace(page_of):
    [signal] = telegraph(1, 100)
    np.savez(
        "a.npz", signal=signal, time_us=np.cumsum(np.random.default_rng(0).uniform(0.005, 0.015, len(signal)))
    )
    tab = page_of(
        "a.npz", "--system", "telegraph", "--between", "20us,", "--window", "40us", "--states", "s.csv"
    )
    tab.page.select_option("#trace", index=1)
    assert "a.npz[1] at time" in tab.page.inner_text("[data-section]:visible >> nth=0")
    assert tab.drawn("samples")[0, 0] == pytest.approx(60e-6, rel=1e-3)
    states = rows("s.csv")
    assert_draws_the_states(tab, states, signal[-len(states) :], 1e-6)
    tab.page.locator(".bk-tool-icon-reset").first.click()
    count = sum(row["index"] == "1" for row in states)
    tab.page.wait_for_selector(f"#status:has-text('{count:,} points are in view')")


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [["--pool"], ["--bins", "2"], ["--method", "bayes"], ["--checkpoint", "universal"]]
)
def test_any_trace_of_a_pool_or_of_another_method_can_be_chosen(page_of, words):
    traces = telegraph(4, 20)
    np.savez("a.npz", signal=traces, **{"gate (mV)": [1.0, 2.0, 3.0, 4.0]})
    tab = page_of("a.npz", *TELEGRAPH, *words, "--states", "s.csv")
    tab.page.select_option("#trace", label="a.npz[3] at gate = 4 mV")
    assert_draws_the_states(tab, [row for row in rows("s.csv") if row["index"] == "3"], traces[3], 1e-6)
    assert tab.page.locator("img:visible").count() == (1 if "--pool" in words else 2)


@pytest.mark.slow
def test_a_thinned_page_says_so_and_keeps_a_spike_and_a_brief_dwell(page_of, monkeypatch):
    monkeypatch.setattr("qdot_lightning.plots.page.MOST_POINTS", 2000)
    rng = np.random.default_rng(0)
    levels = np.cumsum(rng.random(50_000) < 0.002) % 2
    levels[20_000:21_000] = 0
    levels[20_501:20_504] = 1
    signal = 5 - levels + rng.normal(0, 0.1, len(levels))
    signal[33_333] = 9
    np.save("a.npy", signal)
    tab = page_of("a.npy", *TELEGRAPH)
    assert "This page is thinned" in tab.text and not tab.drawn("means").size
    times_s, values = tab.drawn("samples")
    assert len(values) <= 2000
    assert (times_s[values.argmax()], values.max()) == pytest.approx((333.33e-6, 9))
    times_s, steps = tab.drawn("levels")
    assert steps[np.abs(times_s - 205e-6) < 3e-6].max() == 1


@pytest.mark.slow
def test_a_hopeless_trace_is_shown_with_its_warning_and_a_users_text_stays_text(page_of):
    name, text = "<img src=x onerror=f()>$$a$$.h5", "</script><!--<script>$$\\b$$&amp;"
    with h5py.File(name, "w") as file:
        channel = file.create_dataset("<b>$$c$$", data=np.random.default_rng(0).normal(size=(2, 300)))
        channel.attrs["units"] = text
        file.create_dataset("<i>gate", data=[1.0, 2.0]).attrs["units"] = text
    tab = page_of(name, "--dt", "1ms", "--channel", "<b>$$c$$")
    assert f"{name}[0] at <i>gate = 1 {text}: " in tab.text and "warning:" in tab.text
    assert tab.page.locator("option").all_inner_texts()[1] == f"{name}[1] at <i>gate = 2 {text}"
    assert (tab.page.title(), tab.label("signal y")) == (name, f"signal ({text})")
    assert tab.page.evaluate(f"{MODEL}('signal y').axis_label.type") == "PlainText"
    assert tab.page.locator("i, img:not([src^='data:'])").count() == 0
    assert (tab.is_shown("signal"), tab.is_shown("level"), tab.drawn("dots").shape) == (True, False, (2, 300))


@pytest.mark.slow
def test_a_list_of_jumps_is_shown_as_its_levels(page_of):
    times_ms, levels = 7 + np.cumsum(np.random.default_rng(0).exponential(1, 200)), np.arange(200) % 2
    np.savetxt("a.csv", np.c_[times_ms, levels], delimiter=",", header="t (ms),level", comments="")
    tab = page_of("a.csv", "--events", "times")
    np.testing.assert_allclose(
        tab.drawn("levels")[:, :-1], [(times_ms - times_ms[0]) / 1e3, levels], atol=1e-12
    )
    assert not tab.is_shown("signal")


@pytest.mark.slow
@pytest.mark.parametrize("is_timed", [True, False])
def test_clicks_are_shown_as_their_delays_or_their_counts(page_of, is_timed):
    made = simulate(system="fluorescence", duration_us=300)
    np.save("a.npy", made.clicks_us[0] if is_timed else made.traces[0])
    words = ["--events", "times", "--time-unit", "us"] if is_timed else ["--dt", "10ns"]
    tab = page_of("a.npy", "--system", "fluorescence", *words)
    times_s, values = tab.zoom_to_dots()
    if is_timed:
        places = np.abs(made.clicks_us[0][:, None] / 1e6 - times_s).argmin(axis=0)
        np.testing.assert_allclose(times_s, made.clicks_us[0][places] / 1e6)
        np.testing.assert_allclose(values[1:], np.diff(times_s), rtol=1e-3)
    else:
        assert np.array_equal(values, made.traces[0][np.rint(times_s / 1e-8).astype(int)]) and values.any()
    assert "click" in tab.label("signal y") and not tab.is_shown("level")
