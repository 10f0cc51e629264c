from itertools import groupby

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qdot_lightning.spans import away_from, covered, runs

MASKS = st.lists(st.booleans(), max_size=20).map(lambda values: np.array(values, dtype=bool))


@given(MASKS)
def test_the_runs_of_a_mask_are_whole_and_cover_just_that_mask(mask):
    groups = [list(indices) for value, indices in groupby(range(len(mask)), mask.__getitem__) if value]
    assert runs(mask).tolist() == [[group[0], group[-1] + 1] for group in groups]
    assert covered(runs(mask), np.arange(len(mask))).tolist() == mask.tolist()


@given(st.lists(st.integers(-5, 25), max_size=4), st.integers(0, 3), st.integers(0, 3))
def test_a_sample_is_away_from_the_indices_if_none_has_it_within_reach(indices, before, after):
    expected = [not any(index - before <= i <= index + after for index in indices) for i in range(20)]
    assert away_from(np.array(indices, dtype=int), before, after, 20).tolist() == expected
