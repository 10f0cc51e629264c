import numpy as np
import pytest

from qdot_lightning.plots.tracks import KEPT_OF_A_BLOCK, TrackPoints


@pytest.fixture
def points():
    rng, indices = np.random.default_rng(0), np.arange(1003)
    signal = np.where(rng.random(1003) < 0.05, np.nan, rng.normal(size=1003))
    signal[64:96] = np.nan
    return TrackPoints(
        indices, indices * 0.5, signal, rng.choice(3, 1003, p=[0.03, 0.94, 0.03]).astype(np.int8)
    )


def test_thinning_keeps_each_blocks_extremes_and_gaps_with_their_own_times_and_levels(points):
    kept = points.thinned(16)
    for whole, thinned in zip(points, kept, strict=True):
        assert np.array_equal(whole[kept.indices], thinned, equal_nan=True)

    def summary(each, block):
        signal, levels = (values[each.indices // 16 == block] for values in (each.signal, each.levels))
        present = sorted(signal[~np.isnan(signal)])
        return present[:1], present[-1:], levels.min(), levels.max(), np.isnan(signal).any()

    assert [summary(kept, block) for block in range(63)] == [summary(points, block) for block in range(63)]
    assert np.bincount(kept.indices // 16).max() <= KEPT_OF_A_BLOCK


def test_thinning_in_pieces_and_in_stages_keeps_the_same_points(points):
    parts = [
        TrackPoints(*(each[part] for each in points)).thinned(8) for part in (slice(333), slice(333, None))
    ]
    assert np.array_equal(TrackPoints.joined(parts).thinned(32).indices, points.thinned(32).indices)
