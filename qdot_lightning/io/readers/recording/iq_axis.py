"""This module finds the axis in the I/Q plane that best separates the levels."""

from collections.abc import Sequence

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.core import Matrix
from qdot_lightning.io.readers.core.missing import unmarked
from qdot_lightning.io.readers.recording.iq_clusters import ANGLES, SINGULAR, separating_axis

PROBE_SAMPLES = 2**19  # An axis is found from this many samples.
_PROBE_PIECES = 8  # Those samples are taken in this many stretches.
_MIN_MEANS = 100  # Longer means are not tried once they would be fewer than this.
_MIN_POINTS = 16  # With fewer points than this, only the variance can be judged.
_SURE = 6  # Chance never reaches this many standard deviations.
# Above this kurtosis − skewness², a signal is not plainly two-valued. Noise alone gives 3.
_NEARLY_GAUSSIAN = 2.8
_ROUNDING = 1e-12  # A vector this near to unit length is kept to the last digit.


def project(signal: Matrix, axis: tuple[float, float]) -> Matrix:
    """Return the real signal along `axis`. Single precision is ample for it, and halves a long trace's memory."""

    def along(z: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # I and Q may be over range in opposite senses.
            parts = [weight * part for weight, part in zip(axis, (z.real, z.imag), strict=True) if weight]
            return np.where(np.isnan(z), np.nan, sum(parts)).astype(np.float32)

    return signal.map(along, np.float32)


def unit_vector(axis: Sequence[float]) -> tuple[float, float]:
    vector = np.asarray(axis)
    if vector.shape != (2,) or vector.dtype.kind not in "iuf" or not 0 < np.hypot(*vector) < np.inf:
        raise QdotError(f"cannot be projected on {axis!r}; give the axis as two numbers, not both zero")
    length = np.hypot(*vector)
    i, q = vector if abs(length - 1) < _ROUNDING else vector / length
    return float(i), float(q)


def best_axis(files: list[np.ndarray]) -> tuple[float, float]:
    """Return one axis for the points (n, 2) of all files, with its larger component positive."""
    if not sum(map(len, files)):
        return 1.0, 0.0
    axis = _two_level_axis(np.concatenate(files))
    if len(files) > 1:
        # An offset between two files looks like a step, but does not change within either.
        centred = np.concatenate([points - points.mean(axis=0) for points in files])
        within = _two_level_axis(centred)
        error = len(centred) ** -0.5
        if _autocorrelation(centred @ within) > max(_autocorrelation(centred @ axis) + error, _SURE * error):
            axis = within
    axis = separating_axis(files, axis)
    return unit_vector((axis * np.sign(axis[np.argmax(np.abs(axis))])).tolist())


def _autocorrelation(signal: np.ndarray) -> float:
    return float(signal[1:] @ signal[:-1] / (signal @ signal)) if signal.any() else 0.0


def _two_level_axis(points: np.ndarray) -> np.ndarray:
    """Return a unit vector along Fisher's axis, Σ⁻¹(μ₁ − μ₀), from consecutive points (n, 2) with no labels.

    The axis of most variance is that of the noise when the noise is anisotropic. Two other marks single out
    Fisher's axis, since they do not change when the plane is stretched: the signal is most nearly two-valued
    along it, and changes most slowly. The first also holds against drift, so it leads where it is clear.
    Both are tried on ever longer means, which bring out a faint signal.
    """
    points = points - np.median(points, axis=0)
    variances, principal = np.linalg.eigh(points.T @ points)
    if len(points) < _MIN_POINTS or SINGULAR * variances[0] <= variances[1]:
        return principal[:, 1] if variances[1] > 0 else np.array([1.0, 0.0])
    two_valued: list[tuple[float, np.ndarray]] = []
    slow: list[tuple[float, np.ndarray]] = []
    while not slow or len(points) >= _MIN_MEANS:
        white, _ = _whiten(points)
        # A few spikes would rule the fourth moments.
        inliers, stretch = _whiten(points[(white**2).sum(axis=1) < _SURE**2])
        score, direction = _most_two_valued(inliers)
        two_valued.append((score + 4 * np.sqrt(24 / len(inliers)), stretch @ direction))
        white, stretch = _whiten(points)
        lagged = white[1:].T @ white[:-1] / len(white)
        correlations, directions = np.linalg.eigh(lagged + lagged.T)
        slow.append((-np.ptp(correlations) * np.sqrt(len(white)), stretch @ directions[:, 1]))
        points = points[: len(points) // 4 * 4].reshape(-1, 4, 2).mean(axis=1)
    score, axis = min(two_valued, key=lambda entry: entry[0])
    if score > _NEARLY_GAUSSIAN:
        _, axis = min(slow, key=lambda entry: entry[0])
    return axis / np.linalg.norm(axis)


def _whiten(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = points - points.mean(axis=0)
    variances, directions = np.linalg.eigh(centred.T @ centred / len(points))
    stretch = directions / np.sqrt(np.maximum(variances, 1e-14 * variances[1]) if variances[1] > 0 else 1.0)
    return centred @ stretch, stretch


def _most_two_valued(white: np.ndarray) -> tuple[float, np.ndarray]:
    """Minimise kurtosis − skewness², which is 1 for any two-valued signal and 3 for Gaussian noise."""
    x, y = white.T
    cos, sin = np.cos(ANGLES), np.sin(ANGLES)
    xx, xy, yy = x * x, x * y, y * y

    def moment(sums: list[float]) -> np.ndarray:
        order = len(sums) - 1
        return np.sum([total * cos ** (order - k) * sin**k for k, total in enumerate(sums)], axis=0) / len(x)

    variance = np.maximum(moment([x @ x, 2 * x @ y, y @ y]), 1e-6)
    third = moment([xx @ x, 3 * xx @ y, 3 * yy @ x, yy @ y])
    fourth = moment([xx @ xx, 4 * xx @ xy, 6 * xx @ yy, 4 * xy @ yy, yy @ yy])
    scores = np.where(variance > 1 / 2, fourth / variance**2 - third**2 / variance**3, np.inf)
    best = np.argmin(scores)
    return float(scores[best]), np.array([cos[best], sin[best]])


def probe(signal: Matrix, most_samples: int = PROBE_SAMPLES) -> np.ndarray:
    """Return runs of consecutive points (n, 2) from all over the recording, or all of it if it is short."""
    n_rows, n_samples = signal.shape
    width = min(n_samples, most_samples // _PROBE_PIECES)
    n_piece_rows = most_samples // _PROBE_PIECES // width
    corners = [(row, start) for row in range(0, n_rows, n_piece_rows) for start in range(0, n_samples, width)]
    chosen = np.unique(np.linspace(0, len(corners) - 1, _PROBE_PIECES).round().astype(int))
    pieces = [
        signal.read(
            slice(row, min(row + n_piece_rows, n_rows)), slice(start, min(start + width, n_samples))
        ).ravel()
        for row, start in (corners[index] for index in chosen)
    ]
    values = unmarked(np.concatenate(pieces).astype(np.complex128))
    values = values[np.isfinite(values)]
    return np.column_stack([values.real, values.imag])
