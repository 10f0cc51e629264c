"""The design of an experiment says under which conditions, and during which stage, each sample was taken.

Traces with the same conditions form a *group*. Each stage of each group has its own *set* of matrices in the recursion.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qdot_lightning.fit.samples.blocks import GainCorrection, Signal
from qdot_lightning.fit.samples.joined import JoinedTraces
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.stages import StageSpans, durations_s
from qdot_lightning.physics.systems import System

# A pulse's edge, or an error in its timing, may spoil so many samples before and after it. They count as missing.
BEFORE_EDGE, AFTER_EDGE = 1, 2
_SHORTEST_BLANKED = 12  # A stage of fewer samples than this has none to spare.
_MOST_SETS, _MOST_BLOCKS = 1024, 2**17  # A chunk has about so many sets and so many blocks at most.


@dataclass(frozen=True, eq=False)
class Design:
    """A `Design` lays the conditions and the stages over a row of joined traces.

    Attributes:
        traces: The samples.
        step_s: The time step of their row.
        group: The number of each trace's group. The groups are in ascending order of their conditions.
        conditions: Each condition that a law or a stage needs, for each group. That with the most values comes last.
        durations_s: The duration of each stage in each group, (groups, stages).
        spans: The turns of the stages, with their samples counted along the whole row.
        position: For each trace, the quantity along which the sensor's working point may slide.
        settling: The survey leaves out so many samples after each edge of a stage.
    """

    traces: JoinedTraces
    step_s: float
    group: np.ndarray
    conditions: dict[str, np.ndarray]
    durations_s: np.ndarray
    spans: StageSpans
    position: np.ndarray
    settling: int = AFTER_EDGE

    @classmethod
    def of(
        cls, traces: JoinedTraces, step_s: float, system: System, conditions: Mapping[str, np.ndarray]
    ) -> "Design":
        """Make the design from the `conditions`, which have a value for each trace in their declared units."""
        count = len(traces.indices)
        names = sorted(system.needed_conditions, key=lambda name: len(np.unique(conditions[name])))
        table = np.column_stack([np.zeros(count), *(conditions[name] for name in names)])
        distinct, group = np.unique(table, axis=0, return_inverse=True)
        by_group, group = dict(zip(names, distinct.T[1:], strict=True)), group.ravel()
        durations = durations_s(system.stages, system.conditions, by_group, len(distinct))
        lengths = np.array([own[-1] + 1 - own[0] for own in traces.indices])
        spans = StageSpans.of(durations[group] / step_s, lengths)
        firsts = traces.starts[spans.trace]
        spans = spans._replace(begin=spans.begin + firsts, end=spans.end + firsts)
        return cls(traces, step_s, group, by_group, durations, spans, table[:, -1])

    def in_bins(self, bins: np.ndarray, position: np.ndarray) -> "Design":
        """Return the design, which has no conditions, with these `bins` of the traces as its groups."""
        durations = np.repeat(self.durations_s, bins.max() + 1, axis=0)
        return replace(self, group=bins, durations_s=durations, position=position)

    @property
    def n_groups(self) -> int:
        return len(self.durations_s)

    @property
    def n_stages(self) -> int:
        return self.durations_s.shape[1]

    @property
    def total_s(self) -> float:
        return self.traces.n_samples * self.step_s

    @cached_property
    def span_sets(self) -> np.ndarray:
        """Return the set of each span."""
        return self.group[self.spans.trace] * self.n_stages + self.spans.stage

    @cached_property
    def stage_samples(self) -> np.ndarray:
        """Return the median length of a turn of each stage. It is infinite for a stage that no trace reaches."""
        lengths = self.spans.end - self.spans.begin
        by_stage = (lengths[self.spans.stage == stage] for stage in range(self.n_stages))
        return np.array([np.median(own) if len(own) else np.inf for own in by_stage])

    @cached_property
    def group_positions(self) -> np.ndarray:
        """Return the mean position of each group, scaled to run from −1 to 1."""
        means = np.bincount(self.group, self.position) / np.bincount(self.group)
        return (2 * means - means.min() - means.max()) / (np.ptp(means) or 1.0)

    def without_slides(self, signal: Signal, slides: np.ndarray) -> Signal:
        """Subtract from the signal an offset for each stage of each trace, (traces, stages), in its own units."""
        offsets = -slides[self.spans.trace, self.spans.stage] * signal.unit
        correction = GainCorrection(self.spans.begin, offsets, np.ones(len(offsets)))
        return replace(signal, gain_correction=correction)

    def blocks(self, signal: Signal, block_samples: int) -> Observed:
        """Return the blocks of the whole row. Each belongs to the set in which its middle lies."""
        blocks = signal.blocks(block_samples)
        firsts = np.minimum((self.spans.begin + (block_samples - 1) // 2) // block_samples, len(blocks))
        sets = np.repeat(self.span_sets.astype(np.uint32), np.diff(firsts, append=len(blocks)))
        if self.n_stages > 1:
            edges = self.spans.begin[self.spans.end - self.spans.begin >= _SHORTEST_BLANKED]
            near_edges = edges[:, None] + np.arange(-BEFORE_EDGE, AFTER_EDGE)
            blocks.values[np.clip(near_edges // block_samples, 0, len(blocks) - 1)] = np.nan
        return replace(blocks, sets=sets)


class Chunk(NamedTuple):
    """A chunk holds the blocks of some `traces`, one after the other. Its sets are numbered among its own `groups`."""

    traces: np.ndarray
    groups: np.ndarray
    blocks: Observed


@dataclass(frozen=True, eq=False)
class Blocked:
    """This is an experiment's signal in blocks, of which the likelihood takes the chosen `traces`.

    Of each trace it takes at most the first `longest` blocks.
    """

    design: Design
    signal: Signal
    block_samples: int
    row: Observed
    traces: np.ndarray
    longest: int

    @classmethod
    def of(cls, design: Design, signal: Signal, block_samples: int) -> "Blocked":
        row = design.blocks(signal, block_samples)
        return cls(design, signal, block_samples, row, np.arange(len(design.group)), len(row))

    def only(self, traces: np.ndarray) -> "Blocked":
        return replace(self, traces=traces)

    @cached_property
    def _firsts_and_lengths(self) -> tuple[np.ndarray, np.ndarray]:
        firsts = self.design.traces.starts // self.block_samples
        return firsts, np.minimum(np.diff(firsts, append=len(self.row)), self.longest)

    def __len__(self) -> int:
        return int(self._firsts_and_lengths[1][self.traces].sum())

    @property
    def mean_trace_blocks(self) -> float:
        return len(self) / len(self.traces)

    @property
    def sequence_blocks(self) -> int:
        """Return the number of blocks that hold each stage of any trace once. With no stages it is 1."""
        longest_s = np.nan_to_num(self.design.durations_s.sum(axis=1).max(), posinf=0)
        return int(longest_s / self.design.step_s / self.block_samples) + 1

    def thinned(self, most_blocks: int, shortest: int) -> "Blocked":
        """Return a fair sample of about `most_blocks`. Long traces are cut, but to no fewer than `shortest` blocks."""
        longest = max(most_blocks // len(self.traces), shortest, self.sequence_blocks)
        cut = replace(self, longest=min(longest, self.longest))
        count = int(np.clip(round(len(self.traces) * most_blocks / len(cut)), 1, len(self.traces)))
        in_order = self.traces[np.argsort(self.design.group[self.traces], kind="stable")]
        return cut.only(in_order[((np.arange(count) + 0.5) * len(in_order) / count).astype(int)])

    @cached_property
    def chunks(self) -> list[Chunk]:
        """Return the chosen traces in the order of their groups, in chunks of bounded size."""
        group, n_stages, (firsts, lengths) = self.design.group, self.design.n_stages, self._firsts_and_lengths
        traces = self.traces[np.argsort(group[self.traces], kind="stable")]
        new_group = np.diff(group[traces], prepend=-1) > 0
        load = np.cumsum(np.maximum(lengths[traces] / _MOST_BLOCKS, new_group * n_stages / _MOST_SETS))
        parts = np.ceil(load / load[-1] * np.ceil(load[-1]) - 1e-9)
        chunks = []
        for own in np.split(traces, np.flatnonzero(np.diff(parts)) + 1):
            groups, local = np.unique(group[own], return_inverse=True)
            blocks = self.row[ranges(firsts[own], lengths[own])]
            sets = np.repeat(local * n_stages, lengths[own]) + blocks.sets % n_stages
            chunks.append(Chunk(own, groups, replace(blocks, sets=sets.astype(np.uint32))))
        return chunks


def ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the indices of runs of these `lengths` that begin at `firsts`, one run after the other."""
    return np.arange(lengths.sum()) + np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths)


def bins_of(values: np.ndarray, count: int) -> np.ndarray:
    """Return the bin of each value. At most `count` bins share the distinct values as evenly as they can."""
    distinct, ranks = np.unique(values, return_inverse=True)
    return ranks * min(count, len(distinct)) // len(distinct)
