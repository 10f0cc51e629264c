import numpy as np
import pytest

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import read_traces


@pytest.fixture
def read(tmp_path):
    def read(stamps, header="time (s),V", fmt="%.12g", **options):
        signal = np.random.default_rng(0).normal(size=len(stamps))
        path = tmp_path / "run.csv"
        np.savetxt(path, np.column_stack([stamps, signal]), [fmt, "%.4f"], ",", header=header, comments="")
        return read_traces(path, **options)

    return read


def lengths(recording):
    return [len(trace) for trace in recording.traces]


def test_jitter_gives_the_mean_step_and_a_note(read):
    stamps = 1.7e9 + np.cumsum(0.013 + np.random.default_rng(1).exponential(0.004, 2000))
    recording = read(stamps, fmt="%.4f")
    assert lengths(recording) == [2000]
    assert recording.dt_s == pytest.approx(np.diff(stamps).mean(), rel=1e-5)
    assert "jitter" in recording.notes[0]
    np.testing.assert_allclose(recording.times(0) * recording.dt_s, stamps - stamps[0], atol=1e-4)


def test_a_pause_among_jittering_stamps_splits_the_trace(read):
    steps = np.random.default_rng(1).uniform(0.01, 0.03, 1000)
    steps[400] = 2
    recording = read(np.cumsum(steps))
    assert lengths(recording) == [400, 600]
    assert recording.dt_s == pytest.approx(np.delete(steps, [0, 400]).mean())


@pytest.mark.parametrize(
    "lost", [[300], [300, 302, 303], range(300, 320), range(99, 900, 100), [5, 100, 130, 700, 701, 990]]
)
@pytest.mark.parametrize(("dt_s", "fmt"), [(1e-6, "%.12g"), (1e-3 / 3, "%.5f"), (1e-3 / 7, "%.5f")])
def test_rows_lost_by_a_steady_clock_are_missing_samples(read, lost, dt_s, fmt):
    recording = read(np.delete(np.arange(1000), lost) * dt_s, fmt=fmt)
    assert (lengths(recording), recording.times(0)) == ([1000], None)
    assert recording.dt_s == pytest.approx(dt_s, rel=1e-3)
    assert np.flatnonzero(np.isnan(recording.traces[0])).tolist() == list(lost)
    assert recording.notes == [f"'time' skips {len(lost)} rows, which count as missing samples"]


def test_a_fifth_of_the_rows_may_be_lost(read):
    kept = np.flatnonzero(np.random.default_rng(0).random(2000) > 0.2)
    recording = read(kept * 1e-6)
    assert recording.dt_s == 1e-6
    np.testing.assert_array_equal(np.flatnonzero(np.isfinite(recording.traces[0])), kept - kept[0])


@pytest.mark.parametrize(("n_samples", "period"), [(100, 300), (5, 1000), (5, 0), (3, 0)])
def test_gaps_that_are_long_beside_their_pieces_split(read, n_samples, period):
    recording = read(np.add.outer(np.arange(40) * period, np.arange(n_samples)).ravel() * 1e-6)
    assert (lengths(recording), recording.dt_s) == ([n_samples] * 40, 1e-6)
    assert recording.notes == ["split into 40 traces at gaps in time or new shots"]


@pytest.mark.parametrize("slow", [1.5, 3, 10])
@pytest.mark.parametrize("n_slow", [30, 150])
def test_readings_that_take_longer_at_one_level_keep_their_times(read, slow, n_slow):
    stamps = np.cumsum(np.tile([1] * 200 + [slow] * n_slow, 5)) * 1e-6
    recording = read(stamps)
    assert lengths(recording) == [len(stamps)]
    assert recording.dt_s == pytest.approx(np.diff(stamps).mean())
    np.testing.assert_allclose(recording.times(0) * recording.dt_s, stamps - stamps[0])


@pytest.mark.parametrize("bad", [np.nan, 0, 7.5, -1, np.inf])
@pytest.mark.parametrize("place", [17, 49])
def test_one_bad_time_is_named_and_taken_from_its_neighbours(read, bad, place):
    stamps = np.arange(50) * 1e-3
    stamps[place] = bad if (bad, place) != (7.5, 49) else 0
    recording = read(stamps)
    assert (lengths(recording), recording.dt_s, recording.times(0)) == ([50], 1e-3, None)
    assert len(recording.notes) == 1 and f"first at sample {place}" in recording.notes[0]


def test_time_that_starts_again_starts_a_new_trace(read):
    recording = read(np.tile(np.arange(50) * 1e-3, 4))
    assert (lengths(recording), recording.dt_s) == ([50] * 4, 1e-3)


@pytest.mark.parametrize(
    ("dt_s", "fmt"),
    [(1.024e-3, "%.3f"), (1.4e-3, "%.3f"), (1.9e-3, "%.3f"), (2e-4, "%.3f"), (1.3e-8, "%.2e")],
)
def test_rounded_stamps_are_no_gaps(read, dt_s, fmt):
    recording = read(np.arange(5000) * dt_s, fmt=fmt)
    assert (lengths(recording), recording.times(0)) == ([5000], None)
    assert recording.dt_s == pytest.approx(dt_s, rel=1e-3)


def test_a_given_step_wins_with_a_note_only_if_the_file_disagrees(read):
    assert read(np.arange(50) * 1e-6, dt_s=1e-6).notes == []
    recording = read(np.arange(50) * 1e-6, dt_s=1e-8)
    assert recording.require_dt_s() == 1e-8
    assert recording.notes == ["the given time step of 10 ns is used, though the file says 1 µs"]


def test_stamps_with_no_unit_are_seconds_with_a_note(read):
    recording = read(np.arange(50) * 1e-6, header="time,V")
    assert recording.dt_s == 1e-6
    assert "read as time in seconds" in recording.notes[0]


def test_the_users_unit_settles_a_time_that_has_two(read):
    assert read(np.arange(50) * 0.1, header="time (ms),V\ns,V", time_unit="ms").dt_s == 1e-4


def test_two_spellings_of_one_unit_agree(read):
    assert read(np.arange(50) * 0.1, header="time (ms),V\nmsec,V").dt_s == 1e-4
    assert read(np.arange(50), header="dt (µs),4 us\nindex,V").dt_s == 4e-6


def test_a_columns_own_unit_wins_over_the_preambles_with_a_note(read):
    recording = read(np.arange(50) * 0.1, header="Horizontal Units,s\ntime (ms),V")
    assert recording.dt_s == 1e-4
    assert recording.notes == ["'time' is read in its own unit, though the file gives times in s"]


def test_a_disputed_unit_does_not_hide_a_disputed_step(read):
    [note] = read(np.arange(50) * 0.1, header="Horizontal Units,s\ndt,0.1\ntime (ms),V").notes
    assert "states a step of 100 ms" in note
    assert "gives times in s" in note


def test_stamps_with_a_unit_win_over_a_stated_rate_with_a_note(read):
    recording = read(np.arange(50) * 1e-6, header="Sample rate (Hz),1e7\ntime (s),V")
    assert recording.dt_s == 1e-6
    assert "states a step of 100 ns" in recording.notes[0]


@pytest.mark.parametrize(
    ("stamps", "header", "cause"),
    [
        (np.arange(50) * 10, "time,V", "rises by 10 in no stated unit"),
        (np.arange(50), "time,V", "only counts the samples"),
        (np.arange(50) * 0.1, "time (ticks),V", "unknown unit 'ticks'"),
        (np.arange(50) * 0.1, "gate (mV),V", r"'gate' \(in mV\) is not known to be a time"),
        (np.arange(50) * -0.1, "gate,V", "'gate' is not known to be a time"),
        (np.arange(50) * 0.1, "Horizontal Units,Hz\nX,V", r"no certain unit of time \(Hz\)"),
        (np.arange(50) * 0.1, "sensor voltage against delay/ms", "perhaps ms"),
        (np.arange(50) * 0.1, "dt,3e-3\ntime,V", "states a step of 0.003 s, but"),
        (np.arange(50), "dt,1 ms\nSample rate,5 kHz\nindex,V", "two time steps"),
        (np.arange(50) * 0.1, "time (ms),V\ns,V", "'time' both in ms and in s"),
        (np.arange(50) * 0.1, "t_us,V\nms,V", "'t_us' both in us and in ms"),
        (np.arange(50), "dt (ns),4 us\nindex,V", "'dt' both in ns and in us"),
        (np.arange(50), "Sample rate (kHz),5 MHz\nindex,V", "both in kHz and in MHz"),
        (np.random.default_rng(2).random(50), "time (s),V", "do not rise in even steps"),
    ],
)
def test_a_doubtful_step_is_left_open_and_the_error_says_why(read, stamps, header, cause):
    recording = read(stamps, header=header)
    assert (recording.dt_s, lengths(recording)) == (None, [50])
    with pytest.raises(QdotError, match=f"run.csv .*{cause}.*--dt"):
        recording.require_dt_s()
