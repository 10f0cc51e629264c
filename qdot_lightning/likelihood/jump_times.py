"""This module computes the likelihood of exact jump times, which a perfect detector would see and no other can beat.

It is the forward recursion with a dwell in place of a sample. A dwell of length t applies exp(Wt) to the dot's
coordinates x, and the jump that ends it applies J, where W is the part of G within the levels and J the rest.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from qdot_lightning.likelihood.lanes import binade, blank, pack, unpack, view, zero
from qdot_lightning.physics.jit import kernel
from qdot_lightning.physics.jumps import Paths
from qdot_lightning.physics.master_equation import MasterEquation, exponential

# A vector of candidates that advance together has so many bytes.
_WIDTH = 128
# The shortest tabulated time, a cell, is this much over the norm of W.
_CELL = 1 / 16
# Within a cell, Taylor's series up to this order gives exp(Wt) to 1e-8.
_TERMS = 4
# No dwell contributes a smaller factor than this to the likelihood.
_FLOOR = 1e-200


class JumpLikelihood:
    """A `JumpLikelihood` scores paths of the level under the candidates `theta`, (n, parameters) in 1/µs.

    It tabulates a ladder of propagators, whose rung k is exp(W·cell·2^k). Then exp(Wt) is the product of the rungs that
    the binary digits of t/cell select, times a Taylor series for the remainder.

    A level with one state, left N times at the rate γ in a total time T, gives the factor γ^N·exp(−γT). So candidates
    that differ only in such rates are of one kind, and share the rest of the work.
    """

    def __init__(self, equation: MasterEquation, theta: np.ndarray) -> None:
        generator, self._equation = equation.generator(theta), equation
        start = equation.start(generator)
        single = np.diff(equation.edges) == 1
        rates = np.abs(generator[:, equation.edges[:-1], equation.edges[:-1]]) * single
        start_by_level = np.maximum(start @ equation.level_traces.T, _FLOOR)
        divisors = np.where(rates > 0, rates, 1)
        # The closed-form part of the log-likelihood is the product of the tallies of `_forward` with these factors.
        self._factors = np.hstack([np.log(start_by_level), np.log(divisors), -rates]).T
        generator = generator / divisors[:, None, equation.level]
        keys = generator.reshape(len(generator), -1).astype(np.float32)
        _, distinct, self._kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        generator, self._n = generator[distinct], len(distinct)

        within = equation.within_levels(generator)
        norms = np.maximum.reduceat(np.abs(within).sum(axis=2).max(axis=0), equation.edges[:-1])
        self._cells_us = _CELL / np.maximum(norms, 1e-9 * norms.max())
        self._rungs = [exponential(within * self._cells_us[equation.level, None])]
        self._generator, self._ladder = self._pack(generator), self._pack(np.stack(self._rungs, axis=1))
        self._start = self._pack((start / start_by_level[:, equation.level])[distinct])

    def _pack(self, rows: np.ndarray) -> np.ndarray:
        return pack(rows, self._n, np.float64, _WIDTH)

    def __call__(self, paths: Paths, duration_us: float) -> np.ndarray:
        """Return the log-likelihood of paths that last `duration_us`, with the shape (traces, candidates)."""
        while 2 ** len(self._rungs) * self._cells_us.min() <= duration_us:
            self._rungs.append(self._rungs[-1] @ self._rungs[-1])
        if self._ladder.shape[1] < len(self._rungs):
            self._ladder = self._pack(np.stack(self._rungs, axis=1))
        equation, n_traces = self._equation, len(paths.levels)
        out = blank((len(self._start), n_traces, 2), np.float64, _WIDTH)
        scratch = blank((3, len(equation.trace)), np.float64, _WIDTH)
        tallies = np.empty((n_traces, 3, equation.n_levels))
        dot = (equation.edges.astype(np.uint64), equation.trace, self._cells_us)
        for group, tables in enumerate(zip(self._generator, self._ladder, self._start, strict=True)):
            _forward(
                paths.levels, paths.times_us, float(duration_us), *dot, *tables, scratch, tallies, out[group]
            )
        exponents, totals = unpack(out, self._n).T
        closed_form = tallies.reshape(n_traces, -1) @ self._factors
        return (exponents * np.log(2) + np.log(totals))[:, self._kind] + closed_form


@kernel
def _forward(
    levels: np.ndarray,
    times_us: np.ndarray,
    duration_us: float,
    edges: np.ndarray,
    trace: np.ndarray,
    cells_us: np.ndarray,
    packed_generator: np.ndarray,
    packed_ladder: np.ndarray,
    packed_start: np.ndarray,
    scratch: np.ndarray,
    tallies: np.ndarray,
    packed_out: np.ndarray,
) -> None:
    """Run the recursion along each path, for one vector of candidates.

    `levels` and `times_us` are those of `Paths`, and `cells_us` holds each level's cell. `tallies`, (traces, 3,
    levels), receives whether the path starts at each level, how often it leaves it, and how many µs it spends there.
    `packed_out`, (traces, 2, lanes), receives the likelihood without its closed-form part as (e, total), which stands
    for total · 2^e.
    """
    size = len(trace)
    generator, start = view(packed_generator, (size, size), _WIDTH), view(packed_start, (size,), _WIDTH)
    ladder = view(packed_ladder, (len(packed_ladder), size, size), _WIDTH)
    out = view(packed_out, (len(levels), 2), _WIDTH)
    # The first row of x holds the coordinates on arrival at a level. The other two take turns as input and output.
    x, zeros = view(scratch, (3, size), _WIDTH), zero(start)
    arrival, one, two = np.uint64(0), np.uint64(1), np.uint64(2)
    for row in range(len(levels)):
        for i in range(size):
            x[arrival, i] = start[i]
        exponents, total, now_us = zeros, zeros, 0.0
        tallies[row] = 0.0
        tallies[row, 0, levels[row, 0]] = 1.0
        for jump in range(times_us.shape[1]):
            level, then_us = levels[row, jump], min(times_us[row, jump], duration_us)
            begin, end = edges[level], edges[level + 1]
            tallies[row, 1, level] += then_us < duration_us
            tallies[row, 2, level] += then_us - now_us
            single = end - begin == one
            cells = 0 if single else int((then_us - now_us) / cells_us[level])
            rest_us, old, new = then_us - now_us - cells * cells_us[level], arrival, one
            # Propagate over the remainder of the dwell by Taylor's series, summed by Horner's rule.
            for order in range(0 if single else _TERMS, 0, -1):
                for i in range(begin, end):
                    value = zeros
                    for j in range(begin, end):
                        value += generator[i, j] * x[old, j]
                    x[new, i] = x[arrival, i] + value * (rest_us * (1 / order))
                old, new = new, one + two - new
            # Propagate over the whole cells, with one rung for each binary digit of their number that is set.
            while cells:
                rung = np.uint64(trailing_zeros(cells))
                for i in range(begin, end):
                    value = zeros
                    for j in range(begin, end):
                        value += ladder[rung, i, j] * x[old, j]
                    x[new, i] = value
                old, new, cells = new, one + two - new, cells & (cells - 1)
            total, now_us = zeros, then_us
            if now_us >= duration_us:
                for i in range(begin, end):
                    total += trace[i] * x[old, i]
                break
            # Jump to the next level, and rescale by a power of two so that nothing underflows.
            first, last = edges[levels[row, jump + 1]], edges[levels[row, jump + 1] + 1]
            for i in range(first, last):
                value = zeros
                for j in range(begin, end):
                    value += generator[i, j] * x[old, j]
                x[arrival, i] = value
                total += trace[i] * value
            scale, exponent = binade(max(total, _FLOOR))
            exponents += exponent
            for i in range(first, last):
                x[arrival, i] = max(x[arrival, i], 0) * scale
        out[row, 0], out[row, 1] = exponents, max(total, _FLOOR)
