"""This module finds the samples that hold no measurement: padding, missing samples and those over range."""

from dataclasses import dataclass

import numpy as np

from qdot_lightning.io.readers.core.lazy_array import Matrix

# No signal is this large in any unit. Instruments write 9.9e37 for over range, as SCPI prescribes.
_MARKERS_FROM = 9e36
# These are SCPI's "not a number", and what netCDF leaves where nothing was written.
_NO_VALUE = (9.91e37, 9.969209968386869e36)


@dataclass
class Census:
    """A `Census` counts the unusable samples of a matrix. `lengths` are those of its rows without trailing NaN."""

    lengths: np.ndarray
    n_nan: int = 0
    n_over_range: int = 0
    has_markers: bool = False


def take_census(matrix: Matrix) -> Census:
    """Count the samples that `unmarked` leaves as NaN or infinite, in one pass."""
    n_rows, n_samples = matrix.shape
    if matrix.finite or (matrix.mapped and matrix.dtype.kind in "biu"):
        return Census(np.full(n_rows, n_samples))
    census = Census(np.zeros(n_rows, int))
    for rows, samples, tile in matrix.tiles():
        if all(
            float(part.min()) > -_MARKERS_FROM and float(part.max()) < _MARKERS_FROM for part in _parts(tile)
        ):
            census.lengths[rows] = samples.stop
            continue
        values = unmarked(tile)
        census.has_markers |= values is not tile
        is_nan = np.isnan(values)
        census.n_nan += int(is_nan.sum())
        census.n_over_range += int((np.isinf(values) & ~is_nan).sum())
        ends = samples.stop - np.argmin(is_nan[:, ::-1], axis=1)
        census.lengths[rows] = np.where(is_nan.all(axis=1), census.lengths[rows], ends)
    return census


def unmarked(values: np.ndarray) -> np.ndarray:
    """Return a copy with NaN and ±inf in place of the numbers that stand for them, or `values` if it has none."""
    if values.dtype.kind not in "fc" or not any(_is_marker(part).any() for part in _parts(values)):
        return values
    values = values.copy()
    for part in _parts(values):
        where = _is_marker(part)
        markers = part[where].astype(float)
        no_value = np.isclose(markers[:, None], _NO_VALUE, rtol=2e-4).any(axis=1)
        part[where] = np.where(no_value, np.nan, np.copysign(np.inf, markers))
    return values


def _is_marker(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (np.abs(values) >= np.float32(_MARKERS_FROM))


def _parts(values: np.ndarray) -> tuple[np.ndarray, ...]:
    return (values.real, values.imag) if values.dtype.kind == "c" else (values,)
