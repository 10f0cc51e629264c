import numpy as np
import pytest
from scipy import stats
from support import simulator

from qdot_lightning.physics import simulator as simulator_module
from qdot_lightning.physics.randomness import SPLITS, Purpose, Streams, philox


def test_philox_gives_the_known_answers_of_random123():
    assert philox(0, 0, 0, 0) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    ones = np.uint64(2**64 - 1)
    assert philox(ones, ones, ones, ones) == (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)


def test_normal_deviates_are_box_muller_to_float32_precision():
    words = np.array([philox(7, block, Purpose.SENSOR, 3) for block in range(128)], dtype=np.uint32).T.ravel()
    radius = np.sqrt(-2 * np.log(((words[:256] >> 1) + 0.5) / 2**31))
    angle = words[256:].view(np.int32) * (2 * np.pi / 2**32)
    drawn = Streams(7, "train", np.array([3])).normal(Purpose.SENSOR, 512)[0]
    assert drawn == pytest.approx(np.r_[radius * np.cos(angle), radius * np.sin(angle)], abs=2e-5)


def test_normal_deviates_are_gaussian_and_white():
    z = Streams(0, "test", np.arange(40)).normal(Purpose.SENSOR, 50_000).astype(float)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert np.mean(np.abs(z) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.1)
    for power in (z, z**2 - 1):
        correlation = np.fft.irfft(np.abs(np.fft.rfft(power)) ** 2).mean(axis=0)
        assert np.abs(correlation[1:2000] / correlation[0]).max() < 4.5 / np.sqrt(z.size)


def test_no_two_splits_seeds_indices_or_purposes_share_a_random_number():
    indices = np.array([0, 1, 2**32, 2**32 + 1])
    drawn = [
        Streams(s, split, indices).uniform(p, 50) for s in (0, 1, 2**32) for split in SPLITS for p in Purpose
    ]
    assert len(np.unique(drawn)) == np.size(drawn)


@pytest.mark.parametrize("response", ["none", "one_pole", "bessel"])
def test_a_trace_does_not_depend_on_its_batch_or_on_threads(response, monkeypatch):
    model = simulator(response=response, time_constant_us=[0.02, 0.1], pink_noise_na=0.1, drift_na=[0, 1])
    together = model.simulate(range(9), 700)
    monkeypatch.setattr(simulator_module, "_PART_SAMPLES", 2000)
    threaded = model.simulate(range(9), 700, threads=3)
    assert np.array_equal(together.traces, threaded.traces)
    assert np.array_equal(together.occupancy, threaded.occupancy)
    assert np.array_equal(together.traces[[7, 2]], model.simulate(np.array([7, 2]), 700).traces)
