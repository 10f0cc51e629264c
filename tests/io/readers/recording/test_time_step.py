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
    unit, step = read(np.arange(50) * 0.1, header="Horizontal Units,s\ndt,0.000102\ntime (ms),V").notes
    assert "102 µs by 'dt'" in step
    assert "gives times in s" in unit


def test_a_rate_that_contradicts_the_stamps_is_refused_until_the_user_chooses(read):
    stamps, header = np.arange(50) * 1e-6, "Sample rate (Hz),1e7\ntime (s),V"
    with pytest.raises(
        QdotError, match=r"100 ns by 'Sample rate' and 1 µs by the stamps.*--time-column.*--dt"
    ):
        read(stamps, header=header).require_dt_s()
    assert read(stamps, header=header, dt_s=1e-7).dt_s == 1e-7
    vouched = read(stamps, header=header, time_column="time")
    assert vouched.dt_s == 1e-6 and "100 ns by 'Sample rate'" in vouched.notes[0]


@pytest.mark.parametrize(
    ("step", "header", "options"),
    [
        (0.1, "dt,100 us\ntime,V", {}),
        (100, "fs,1e4\ntime,V", {}),
        (1e-4, "fs,10\ntime (s),V", {}),
        (0.1, "fs,1e4\ntime,V", {"time_unit": "ms"}),
        (6000, "clockbase,60e6\ntimestamp,V", {}),
    ],
)
def test_a_statement_with_no_unit_takes_it_from_one_that_has(read, step, header, options):
    assert read(np.arange(50) * step, header=header, **options).dt_s == pytest.approx(1e-4, rel=1e-12)


@pytest.mark.parametrize("steps", [(1e-4, 1.02e-4), (1e-6, 1e-3), (1e-3, 1e-6), (1e-4, 2e-4)])
def test_each_trace_has_its_own_step(read, steps):
    sizes = [round(0.02 / step) for step in steps]
    recording = read(
        np.concatenate([np.arange(size) * step for size, step in zip(sizes, steps, strict=True)])
    )
    assert (lengths(recording), tuple(recording.steps_s), recording.dt_s) == (sizes, steps, None)
    assert recording.times(1) is None


def test_a_clock_that_starts_again_far_more_slowly_is_no_bad_stamp(read):
    recording = read(np.outer([1e-6, 1e-3, 1e-3], np.arange(24)).ravel())
    assert (lengths(recording), recording.steps_s.tolist()) == ([24] * 3, [1e-6, 1e-3, 1e-3])


def test_traces_with_steps_of_their_own_keep_their_lost_rows_and_share_no_batch(read):
    stamps = np.delete(np.outer([1e-4, 1e-4, 3e-4], np.arange(200)), [50, 450])
    recording = read(stamps)
    assert [(first, tile.shape) for first, tile in recording.batches(10**6)] == [(0, (2, 200)), (2, (1, 200))]
    assert np.flatnonzero(np.isnan(recording.traces)).tolist() == [50, 450]
    with pytest.raises(QdotError, match=r"different time steps.*leave out --dt"):
        read(stamps, dt_s=1e-4)


def test_shots_with_jitter_and_rounded_stamps_share_a_step(read):
    stamps = np.cumsum(np.random.default_rng(0).uniform(0.6e-3, 1.4e-3, (5, 600)), axis=1)
    assert read(stamps.ravel(), fmt="%.3f").dt_s == pytest.approx(1e-3, rel=0.02)


def test_jittering_shots_share_a_step_unless_they_differ_beyond_chance(read):
    stamps = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.03, (50, 100)), axis=1)
    assert read(stamps.ravel()).dt_s == pytest.approx(0.02, rel=0.01)
    stamps[7] *= 1.5
    recording = read(stamps.ravel())
    np.testing.assert_allclose(recording.steps_s, np.diff(stamps).mean(axis=1))
    np.testing.assert_allclose(recording.times(7) * recording.steps_s[7], stamps[7] - stamps[7, 0])


@pytest.mark.parametrize(
    ("arrays", "dt_s"),
    [({}, None), ({"time": np.arange(50) * 1e-4}, None), ({"time_s": np.arange(50) * 1e-4}, 1e-4)],
)
def test_a_generators_rate_is_never_the_step_and_is_always_named(tmp_path, arrays, dt_s):
    signal = np.random.default_rng(0).normal(size=50)
    np.savez(tmp_path / "a.npz", v=signal, **arrays, **{"settings/awg/sample_rate": 1e7})
    recording = read_traces(tmp_path / "a.npz")
    assert recording.dt_s == dt_s
    assert "settings/awg/sample_rate" in (recording.notes[0] if dt_s else recording.why_no_dt)


def test_a_group_of_settings_may_give_the_step_and_its_unit(tmp_path):
    settings = {"settings/dt": 4, "settings/time_unit": "us"}
    np.savez(tmp_path / "a.npz", v=np.random.default_rng(0).normal(size=50), **settings)
    recording = read_traces(tmp_path / "a.npz")
    assert (recording.dt_s, recording.notes) == (4e-6, ["the time step is taken from 'settings/dt'"])


def test_a_rate_that_was_swept_gives_each_trace_its_step(tmp_path):
    np.savez(tmp_path / "a.npz", v=np.random.default_rng(0).normal(size=(2, 50)), fs_kHz=[10, 40])
    assert read_traces(tmp_path / "a.npz").steps_s.tolist() == [1e-4, 2.5e-5]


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
        (np.arange(50) * 0.1, "dt,3e-3\ntime,V", "3 ms by 'dt' with no unit and 100 ms by the stamps"),
        (np.arange(50) * 1e-4, "fs,10\ntime,V", "100 ms by 'fs' with no unit and 100 µs by the stamps"),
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
