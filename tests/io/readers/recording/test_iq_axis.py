import numpy as np
import pytest

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import common_axis, from_array, read_traces

STEP = np.array([np.cos(0.5), np.sin(0.5)])


def levels_and_noise(sigmas, share=0.5, n=50_000):
    """States, I/Q points a unit step apart, and the best step/σ that any axis can give."""
    rng = np.random.default_rng(0)
    dwells = 1 + rng.exponential(np.tile([200 * (1 - share), 200 * share], n // 100)).astype(int)
    states = np.repeat(np.arange(len(dwells)) % 2, dwells)[:n]
    mixing = np.array([[np.cos(1.2), -np.sin(1.2)], [np.sin(1.2), np.cos(1.2)]]) * sigmas
    points = 7 + states[:, None] * STEP + rng.normal(size=(n, 2)) @ mixing.T
    return states, points, np.linalg.norm(np.linalg.solve(mixing, STEP))


def step_over_sigma(trace, states):
    return abs(trace[states == 1].mean() - trace[states == 0].mean()) / trace[states == 0].std()


@pytest.mark.parametrize("sigmas", [(0.2, 0.2), (3, 0.1), (0.1, 3), (1.5, 1.5), (10, 0.7), (0.01, 0.01)])
@pytest.mark.parametrize("share", [0.5, 0.05])
def test_the_projection_keeps_nearly_the_best_possible_contrast(sigmas, share):
    states, points, best = levels_and_noise(sigmas, share)
    assert step_over_sigma(from_array(points @ [1, 1j]).traces[0], states) > 0.9 * best


def test_drift_and_spikes_across_the_step_do_not_turn_the_axis():
    states, points, best = levels_and_noise((0.2, 0.2))
    signal = points @ [1, 1j] + 1j * (STEP @ [1, 1j]) * np.linspace(-3, 3, len(points))
    spiked = signal.copy()
    spiked[::5000] += 100
    calm = np.arange(len(signal)) % 5000 > 0
    assert step_over_sigma(from_array(spiked).traces[0][calm], states[calm]) > 0.9 * best


def test_all_rows_share_one_axis_and_a_note_warns_of_its_sign():
    signal = levels_and_noise((0.2, 0.2))[1] @ [1, 1j]
    rows, whole = from_array(signal.reshape(10, -1)), from_array(signal)
    np.testing.assert_allclose(np.concatenate(rows.traces), whole.traces[0], rtol=1e-6)
    np.testing.assert_allclose(from_array(-signal).traces[0], -whole.traces[0], rtol=1e-6)
    assert "--occupied" in whole.notes[0]


def test_a_purely_imaginary_signal_is_kept_as_it_is():
    signal = np.random.default_rng(0).normal(size=100)
    np.testing.assert_allclose(from_array(1j * signal).traces[0], signal, rtol=1e-6)


@pytest.mark.parametrize(
    "centres",
    [[0, 1, 2], [0, 1, 0.5 + 0.87j], [0, 2, 2 + 1j], [0, 1, 1j, 1 + 1j], np.exp(0.6j * np.arange(5)) * 2],
)
@pytest.mark.parametrize("sigmas", [(0.08, 0.08), (0.15, 0.03)])
def test_the_axis_tells_all_of_several_levels_apart(centres, sigmas):
    rng, centres = np.random.default_rng(0), np.array(centres) * np.exp(0.4j)
    states = np.repeat(rng.integers(len(centres), size=400), rng.geometric(0.03, 400))
    noise = rng.normal(size=(len(states), 2)) * sigmas

    def closest(axis):
        return np.diff(np.sort(axis[0] * centres.real + axis[1] * centres.imag)).min() / (noise @ axis).std()

    best = max(closest([np.cos(angle), np.sin(angle)]) for angle in np.linspace(0, np.pi, 180))
    assert closest(from_array(centres[states] + noise @ [1, 1j]).axis) > 0.85 * best


@pytest.mark.parametrize(
    "across", [lambda t: 2.0 * (t > 0.5), lambda t: np.sin(300 * t)], ids=["one offset", "pickup"]
)
def test_what_moves_across_the_step_makes_no_further_levels(across):
    points = levels_and_noise((0.1, 0.1), share=0.4)[1]
    signal = points @ [1, 1j] + 1j * (STEP @ [1, 1j]) * across(np.linspace(0, 1, len(points)))
    axis = np.array(from_array(signal).axis)
    assert max(abs(axis @ STEP), abs(axis @ [-STEP[1], STEP[0]])) > 0.995


def test_short_shots_with_missing_samples_find_the_axis():
    states, points, best = levels_and_noise((1.5, 0.15))
    shots = (points @ [1, 1j]).reshape(-1, 5)[np.random.default_rng(0).permutation(len(points) // 5)]
    shots[::3, 2], shots[7, 1] = np.nan, np.inf
    recording = from_array(shots, shots=True)
    assert step_over_sigma(points @ recording.axis, states) > 0.9 * best
    assert np.isnan(recording.traces[0][2]) and np.isinf(recording.traces[7][1])


def test_a_given_axis_is_used_with_its_sign():
    signal = levels_and_noise((0.2, 0.2))[1][:100] @ [1, 1j]
    recording = from_array(signal, axis=(0, -2))
    np.testing.assert_allclose(recording.traces[0], -signal.imag, rtol=1e-6)
    assert (recording.axis, from_array(signal.real, axis=(0, 1)).axis) == ((0, -1), None)
    with pytest.raises(QdotError, match="two numbers"):
        from_array(signal, axis=(0, 0))


@pytest.mark.parametrize(("n_files", "offset"), [(2, 0), (2, 3j), (5, 1 + 2j), (200, 0)])
def test_the_common_axis_suits_all_files_whatever_their_offsets(tmp_path, n_files, offset):
    states, points, best = levels_and_noise((0.5, 0.2), n=20_000)
    paths = [tmp_path / f"{i}.npy" for i in range(n_files)]
    for i, part in enumerate(np.split(points @ [1, 1j], n_files)):
        np.save(paths[i], part + i * offset)
    (tmp_path / "broken.npy").write_bytes(b"\x93NUMPY")
    axis = common_axis([tmp_path / "broken.npy", tmp_path / "absent.npy", *paths])
    assert step_over_sigma(points @ axis, states) > 0.9 * best
    assert read_traces(paths[0], axis=axis).axis == axis


def test_real_files_have_no_common_axis(tmp_path):
    np.save(tmp_path / "a.npy", np.ones(20))
    assert common_axis([tmp_path / "a.npy"]) is common_axis([]) is None
