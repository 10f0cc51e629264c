"""The likelihood of exact jump times: what a perfect detector would know, and so the ceiling for any other.

It is the recursion with a dwell in place of a sample: exp(Gt) within the level, then the part of G that jumps.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from qdot_lightning.likelihood.lanes import binade, blank, pack, unpack, view, zero
from qdot_lightning.physics.jit import kernel
from qdot_lightning.physics.jumps import Paths
from qdot_lightning.physics.master_equation import MasterEquation, exponential

_WIDTH = 128
_CELL, _TERMS = 1 / 16, 4  # ‖G‖h of the lowest rung, and of Taylor's series within it: exact to 1e-8
_FLOOR = 1e-200  # the least that a dwell can contribute


class JumpLikelihood:
    """For the candidates `theta`. exp(Gt) is a product of rungs exp(G·h·2^k), by the binary digits of t/h.

    A level with one state, left N times at the rate γ in a time T, gives the factor γ^N·exp(−γT). So candidates
    that differ only in such rates are of one kind, and share the rest of the work.
    """

    def __init__(self, equation: MasterEquation, theta: np.ndarray) -> None:
        generator, self._equation = equation.generator(theta), equation
        start = equation.start(generator)
        single = np.diff(equation.edges) == 1
        rates = np.abs(generator[:, equation.edges[:-1], equation.edges[:-1]]) * single
        opening = np.maximum(start @ equation.level_traces.T, _FLOOR)
        divisors = np.where(rates > 0, rates, 1)
        self._factors = np.hstack([np.log(opening), np.log(divisors), -rates]).T
        generator = generator / divisors[:, None, equation.level]
        keys = generator.reshape(len(generator), -1).astype(np.float32)
        _, distinct, self._kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        generator, self._n = generator[distinct], len(distinct)

        within = equation.within_levels(generator)
        norms = np.maximum.reduceat(np.abs(within).sum(axis=2).max(axis=0), equation.edges[:-1])
        self._cells_us = _CELL / np.maximum(norms, 1e-9 * norms.max())
        self._rungs = [exponential(within * self._cells_us[equation.level, None])]
        self._generator, self._ladder = self._pack(generator), self._pack(np.stack(self._rungs, axis=1))
        self._start = self._pack((start / opening[:, equation.level])[distinct])

    def _pack(self, rows: np.ndarray) -> np.ndarray:
        return pack(rows, self._n, np.float64, _WIDTH)

    def __call__(self, paths: Paths, duration_us: float) -> np.ndarray:
        """The log-likelihood of each candidate, (traces, candidates)."""
        while 2 ** len(self._rungs) * self._cells_us.min() <= duration_us:
            self._rungs.append(self._rungs[-1] @ self._rungs[-1])
        if self._ladder.shape[1] < len(self._rungs):
            self._ladder = self._pack(np.stack(self._rungs, axis=1))
        equation, n_traces = self._equation, len(paths.levels)
        out = blank((len(self._start), n_traces, 2), np.float64, _WIDTH)
        room = blank((3, len(equation.trace)), np.float64, _WIDTH)
        tallies = np.empty((n_traces, 3, equation.n_levels))
        dot = (equation.edges.astype(np.uint64), equation.trace, self._cells_us)
        for group, tables in enumerate(zip(self._generator, self._ladder, self._start, strict=True)):
            _forward(
                paths.levels, paths.times_us, float(duration_us), *dot, *tables, room, tallies, out[group]
            )
        exponents, totals = unpack(out, self._n).T
        return (exponents * np.log(2) + np.log(totals))[:, self._kind] + tallies.reshape(
            n_traces, -1
        ) @ self._factors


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
    room: np.ndarray,
    tallies: np.ndarray,  # by trace and level: whether it opens there, how often it leaves, how long it stays
    packed_out: np.ndarray,
) -> None:
    size = len(trace)
    generator, start = view(packed_generator, (size, size), _WIDTH), view(packed_start, (size,), _WIDTH)
    ladder, out = (
        view(packed_ladder, (len(packed_ladder), size, size), _WIDTH),
        view(packed_out, (len(levels), 2), _WIDTH),
    )
    x, nil = view(room, (3, size), _WIDTH), zero(start)  # the state on arrival, and two that take turns
    arrival, one, two = np.uint64(0), np.uint64(1), np.uint64(2)
    for row in range(len(levels)):
        for i in range(size):
            x[arrival, i] = start[i]
        exponents, total, now_us = nil, nil, 0.0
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
            for order in range(0 if single else _TERMS, 0, -1):  # by Horner's rule
                for i in range(begin, end):
                    value = nil
                    for j in range(begin, end):
                        value += generator[i, j] * x[old, j]
                    x[new, i] = x[arrival, i] + value * (rest_us * (1 / order))
                old, new = new, one + two - new
            while cells:
                rung = np.uint64(trailing_zeros(cells))
                for i in range(begin, end):
                    value = nil
                    for j in range(begin, end):
                        value += ladder[rung, i, j] * x[old, j]
                    x[new, i] = value
                old, new, cells = new, one + two - new, cells & (cells - 1)
            total, now_us = nil, then_us
            if now_us >= duration_us:
                for i in range(begin, end):
                    total += trace[i] * x[old, i]
                break
            first, last = edges[levels[row, jump + 1]], edges[levels[row, jump + 1] + 1]
            for i in range(first, last):
                value = nil
                for j in range(begin, end):
                    value += generator[i, j] * x[old, j]
                x[arrival, i] = value
                total += trace[i] * value
            scale, exponent = binade(max(total, _FLOOR))
            exponents += exponent
            for i in range(first, last):
                x[arrival, i] = max(x[arrival, i], 0) * scale
        out[row, 0], out[row, 1] = exponents, max(total, _FLOOR)
