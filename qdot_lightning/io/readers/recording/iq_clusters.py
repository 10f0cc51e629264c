"""This module finds an I/Q axis for three or more levels, which need not lie on a line."""

import itertools

import numpy as np

from qdot_lightning.physics.levels import reachable

# Two levels have an axis of their own, and the upper limit bounds the work.
_FEWEST_LEVELS, _MAX_LEVELS = (3, 6)
_MAX_POINTS = 2**14  # The clusters are fitted to at most this many points.
_ITERATIONS = 25  # The fit of the clusters stops after this many rounds.
_MIN_POINTS = 20  # A cluster with fewer points near its centre may be spikes.
_MIN_JUMPS = 4  # Two clusters are linked by this many jumps, since fewer may be spikes.
_APART = 3.0  # Levels must lie this many standard deviations of the noise apart.
_AS_GOOD = 0.95  # The axis of two levels is kept if it reaches this share of the best separation.
_SETTLED = 0.002  # The fit ends when a smaller share of the points than this change their cluster.
_INLIER = 12  # Noise stays within this many squared standard deviations 99.7% of the time.
# Between two levels the counts dip below this share of the lower peak, as they do not by chance.
_VALLEY = 0.7
ANGLES = np.linspace(0, np.pi, 720, endpoint=False)  # The axes at these angles are tried.
SINGULAR = 1e12  # Points whose covariance has a larger condition number lie on a line.


def separating_axis(files: list[np.ndarray], axis: np.ndarray) -> np.ndarray:
    """Return `axis`, or a better one if it hides the difference between two of several clear levels.

    The most two-valued direction of a triangle of levels is one along which two of them coincide.
    """
    for n_averaged in (1, 8):
        means = [
            p[: len(p) // n_averaged * n_averaged].reshape(-1, n_averaged, 2).mean(axis=1) for p in files
        ]
        if (levels := _clear_levels(means)) is not None:
            break
    else:
        return axis
    centres, covariance = levels
    # The angles are even in the plane where the noise is round, since the best one may be narrow elsewhere.
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    candidates = np.vstack([axis, np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]) @ whitening])
    noise = np.sqrt(np.einsum("ai,ij,aj->a", candidates, covariance, candidates))
    closest = np.diff(np.sort(candidates @ centres.T, axis=1), axis=1).min(axis=1) / noise
    best = np.argmax(closest)
    return axis if closest[0] > _AS_GOOD * closest[best] else candidates[best]


def _clear_levels(files: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the centres and the noise's covariance for the most clusters, over two, that are plainly levels."""
    points = np.concatenate(files)
    if len(points) < _FEWEST_LEVELS * _MIN_POINTS:
        return None
    file_of = np.repeat(np.arange(len(files)), [len(part) for part in files])
    sample = points[:: 1 + len(points) // _MAX_POINTS]
    # Successive points mostly share a level, so their differences show the shape of the noise.
    differences = np.diff(points, axis=0)
    noise = _robust_covariance(differences[:: 1 + len(points) // _MAX_POINTS]) / 2
    if np.linalg.cond(noise) > SINGULAR:
        return None
    seeds, found = _seeds(sample, noise), None
    for n_levels in range(_FEWEST_LEVELS, len(seeds) + 1):
        centres, covariance = _fit_clusters(sample, seeds[:n_levels], noise)
        if _are_apart(sample, centres, covariance) and _are_linked(points, file_of, centres, covariance):
            found = centres, covariance
    return found


def _distances(points: np.ndarray, centres: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the squared distances in standard deviations, with the shape (centres, points)."""
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    (x, y), (cx, cy) = whitening @ points.T, whitening @ centres.T
    return (x - cx[:, None]) ** 2 + (y - cy[:, None]) ** 2


def _robust_covariance(offsets: np.ndarray) -> np.ndarray:
    """Return the covariance about zero, leaving out spikes and jumps."""
    covariance = offsets.T @ offsets / len(offsets)
    for _ in range(4):
        if np.linalg.cond(covariance) > SINGULAR:
            break
        inliers = offsets[_distances(offsets, np.zeros((1, 2)), covariance)[0] < _INLIER]
        covariance = inliers.T @ inliers / len(inliers)
    return covariance


def _seeds(points: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Choose starting centres, each to bring the points nearest to one, by a measure that spikes cannot rule."""
    candidates = points[:: 1 + len(points) // 256]
    costs = np.log1p(_distances(points[:: 1 + len(points) // 2048], candidates, noise) / 4)
    nearest, seeds = np.full(costs.shape[1], np.inf), []
    for _ in range(_MAX_LEVELS):
        best = np.argmin(np.minimum(costs, nearest).sum(axis=1))
        nearest = np.minimum(nearest, costs[best])
        seeds.append(candidates[best])
    return np.array(seeds)


def _fit_clusters(
    points: np.ndarray, centres: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run k-means, with distances measured by the clusters' own shared covariance."""
    labels = np.full(len(points), -1)
    for _ in range(_ITERATIONS):
        previous, labels = labels, _distances(points, centres, covariance).argmin(axis=0)
        if np.mean(labels != previous) < _SETTLED:
            break
        counts = np.maximum(np.bincount(labels, minlength=len(centres)), 1)
        centres = np.column_stack([np.bincount(labels, part, len(centres)) / counts for part in points.T])
        fitted = _robust_covariance(points - centres[labels])
        covariance = fitted if np.linalg.cond(fitted) < SINGULAR else covariance
    return centres, covariance


def _are_apart(points: np.ndarray, centres: np.ndarray, covariance: np.ndarray) -> bool:
    """Return whether a valley lies between each two clusters, as it does not between slices of a drift."""
    labels = _distances(points, centres, covariance).argmin(axis=0)
    between = _distances(centres, centres, covariance)
    for a, b in itertools.combinations(range(len(centres)), 2):
        if between[a, b] < _APART**2:
            return False
        normal = np.linalg.solve(covariance, centres[b] - centres[a])
        along = (points[(labels == a) | (labels == b)] - centres[a]) @ normal / between[a, b]
        counts, _ = np.histogram(along, 5, (-0.125, 1.125))
        peak = min(counts[0], counts[-1])
        if peak < _MIN_POINTS or counts[1:-1].min() > _VALLEY * peak:
            return False
    return True


def _are_linked(points: np.ndarray, file_of: np.ndarray, centres: np.ndarray, covariance: np.ndarray) -> bool:
    """Return whether jumps to and fro join all clusters, as they do not after an offset that changed once."""
    labels, n = _distances(points, centres, covariance).argmin(axis=0), len(centres)
    # Noise also carries a lone point into the next cluster, so only dwells of a few points count.
    dwelling = (labels[:-2] == labels[1:-1]) & (labels[1:-1] == labels[2:])
    labels, same_file = labels[2:][dwelling], np.diff(file_of[2:][dwelling]) == 0
    jumps = np.bincount((labels[:-1] * n + labels[1:])[same_file], minlength=n * n).reshape(n, n)
    return bool(reachable(jumps + jumps.T >= _MIN_JUMPS).all())
