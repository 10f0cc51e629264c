import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import simulator

from qdot_lightning.physics.jumps import Paths
from qdot_lightning.physics.randomness import Purpose, Streams
from qdot_lightning.physics.systems import DRIVEN, TELEGRAPH, System

DRIVES = {"strong": (5.2, 3, 3), "critical": (2, 4, 3), "weak": (0.8, 6, 2), "many turns": (40, 1, 5)}


def dwell_density(t, omega, gamma_up):
    kappa = np.sqrt(complex(omega**2 / 4 - gamma_up**2 / 16))
    return (gamma_up * omega**2 / 4 * (t * np.sinc(kappa * t / np.pi)) ** 2 * np.exp(-gamma_up * t / 2)).real


def dwells(paths):
    lengths = np.diff(paths.times_us[0][np.isfinite(paths.times_us[0])])
    empty, occupied = (
        (lengths[::2], lengths[1::2]) if paths.starts_occupied[0] else (lengths[1::2], lengths[::2])
    )
    return empty, occupied


def cumulative(omega, gamma_up, longest):
    t = np.linspace(0, longest, 400_001)
    return t, integrate.cumulative_simpson(dwell_density(t, omega, gamma_up), x=t, initial=0)


@pytest.mark.parametrize("theta", DRIVES.values(), ids=DRIVES)
def test_dwells_follow_the_closed_forms(theta):
    empty, occupied = dwells(simulator().simulate(range(1), 2_000_000, parameters=theta).paths)
    t, cdf = cumulative(*theta[:2], occupied.max())
    assert len(occupied) > 1000
    assert stats.kstest(occupied, lambda x: np.interp(x, t, cdf)).pvalue > 0.01
    assert stats.kstest(empty, stats.expon(scale=1 / theta[2]).cdf).pvalue > 0.01


@pytest.mark.parametrize("theta", DRIVES.values(), ids=DRIVES)
def test_each_dwell_is_the_exact_quantile_of_its_random_number(theta):
    paths = simulator().simulate(range(1), 20_000, parameters=theta).paths
    _, occupied = dwells(paths)
    uniform = Streams(0, "export", np.arange(1)).uniform(Purpose.JUMPS, 2 * len(occupied) + 4)[0]
    used = uniform[3 if paths.starts_occupied[0] else 2 :: 2][: len(occupied)]
    assert 1 - np.interp(occupied, *cumulative(*theta[:2], occupied.max())) == pytest.approx(used, abs=1e-6)


def test_telegraph_dwells_are_exponential():
    empty, occupied = dwells(simulator(TELEGRAPH).simulate(range(1), 500_000, parameters=(2, 5)).paths)
    assert stats.kstest(empty, stats.expon(scale=1 / 2).cdf).pvalue > 0.01
    assert stats.kstest(occupied, stats.expon(scale=1 / 5).cdf).pvalue > 0.01


def test_the_occupancy_is_steady_from_the_first_bin():
    occupancy = simulator().simulate(range(20_000), 150, parameters=(5.2, 3, 3)).occupancy
    assert occupancy.mean(axis=0) == pytest.approx(0.700, abs=0.012)
    assert occupancy.mean() == pytest.approx(0.700, abs=0.004)


def ket_bra(row, column):
    return qutip.basis(3, row) * qutip.basis(3, column).dag()


RELAXING = System(
    "relaxing",
    DRIVEN.states,
    {**DRIVEN.hamiltonian, "detuning": ket_bra(2, 2).full()},
    {**DRIVEN.jumps, "relaxation": ket_bra(1, 2).full()},
)


@pytest.mark.parametrize(
    ("system", "theta"), [(DRIVEN, (5.2, 3, 3)), (DRIVEN, (2, 4, 3)), (RELAXING, (7, 4, 3, 5, 2))]
)
def test_occupancy_and_its_correlation_match_qutip(system, theta):
    values = {"detuning": 0, "relaxation": 0} | dict(zip(system.parameters, theta, strict=True))
    hamiltonian = values["omega"] / 2 * (ket_bra(1, 2) + ket_bra(2, 1)) + values["detuning"] * ket_bra(2, 2)
    rates = {(1, 0): "gamma_down", (0, 2): "gamma_up", (1, 2): "relaxation"}
    collapse = [np.sqrt(values[name]) * ket_bra(*move) for move, name in rates.items()]
    charge, lags = ket_bra(1, 1) + ket_bra(2, 2), np.arange(0, 200, 10)
    expected = qutip.correlation_2op_1t(hamiltonian, None, lags * 0.01, collapse, charge, charge).real

    model = simulator()
    occupancy = (
        type(model)(system, model.prior, model.detector)
        .simulate(range(100), 50_000, parameters=theta)
        .occupancy
    )
    seen = [np.mean(occupancy[:, lag:] * occupancy[:, :-lag], dtype=float) for lag in lags[1:]]
    assert [occupancy.mean(dtype=float), *seen] == pytest.approx(expected, abs=0.005)


@given(st.lists(st.floats(0, 0.0999), max_size=12), st.booleans())
def test_a_bin_holds_the_fraction_of_it_that_was_occupied(times_us, starts_occupied):
    paths = Paths(np.array([starts_occupied]), np.array([[*sorted(times_us), np.inf]]))
    instants = (np.arange(100_000) + 0.5) * 1e-6
    charge = (np.searchsorted(sorted(times_us), instants) + starts_occupied) % 2
    binned = paths.binned(0.01, np.zeros(1), np.ones(1), np.empty((1, 10), dtype=np.float32))
    assert binned[0] == pytest.approx(charge.reshape(10, -1).mean(axis=1), abs=1e-3)
