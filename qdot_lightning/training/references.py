"""A network is measured against three references: the exact posterior, the paper's filter and the exact jump times."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import Labelled, Source, ceiling, has_joint_classes
from qdot_lightning.likelihood.grid import BayesFilter
from qdot_lightning.physics.threads import thread_map
from qdot_lightning.training.scores import Scores

# Traces are drawn about this many samples at a time.
_PIECE_SAMPLES = 2**21
# In each split, a training may spend this many seconds of one core on the exact posterior for a detector with memory.
_BUDGETS_S = {"validation": 12.0, "test": 28.0}
# The exact posterior is worth computing only if the budget pays for this many traces. The budget is also checked once
# in this many traces.
_FEWEST_TRACES = 16
# Posteriors are sampled for at most this many traces, on which the paired difference in distance is good to about 1%.
_MOST_SAMPLED = 250
# Sampling a posterior usually takes this many rounds, from which its cost is predicted.
_ROUNDS = 4


def pieces(
    source: Source, split: str, indices: np.ndarray, n_samples: int, with_truth: bool
) -> Iterator[Labelled]:
    """Yield the traces of a split, a few megabytes at a time."""
    size = max(1, _PIECE_SAMPLES // n_samples)
    for start in range(0, len(indices), size):
        yield source.draw(split, indices[start : start + size], n_samples, with_truth)


def reference_scores(
    settings: Settings, source: Source, split: str, n_traces: int, budget_s: float | None = None
) -> dict[str, Scores]:
    """Return the scores of each reference that can be computed, by name. All need a known detector and a grid.

    - "bayes_filter" is the exact posterior. For a detector with memory that is costly, so it takes only as many of
      the first traces as `budget_s` pays for. Where it cannot be had, the white-noise filter stands in.
    - "white_noise_filter", for any but a Markovian detector, is the paper's, which ignores that memory.
    - "exact_jumps" is the posterior given the true jump times, or under back-action the sensor's own current.

    For clicks and back-action, the white-noise filter is the filter with whatever it leaves out.
    """
    prior = settings.prior
    if settings.simulator is None or not has_joint_classes(prior):
        return {}
    system, detector = settings.simulator.system, settings.simulator.detector
    simpler, left_out = detector.white_part() if system.shows_levels else detector, detector.left_out(system)
    white = BayesFilter(system, prior, simpler, settings.dt_us)
    markovian, limit = simpler == detector and not left_out, None
    budget_s = _BUDGETS_S[split] if budget_s is None else budget_s
    if not (markovian or left_out):
        exact = BayesFilter(system, prior, detector, settings.dt_us)
        if exact.seconds(settings.n_samples * min(_FEWEST_TRACES, n_traces)) < budget_s:
            limit = exact
    truth, marginals = [], dict[str, list[list[np.ndarray]]]()

    def record(name: str, log_likelihood: np.ndarray) -> None:
        marginals.setdefault(name, []).append(prior.marginals(log_likelihood))

    for piece in pieces(source, split, np.arange(n_traces), settings.n_samples, with_truth=True):
        truth.append(piece.parameters)
        for first in range(0, len(piece.traces), _FEWEST_TRACES):
            if limit and budget_s > 0:
                found = thread_map(limit.score_own, list(piece.traces[first : first + _FEWEST_TRACES]), None)
                record("bayes_filter", np.array([log_likelihood for log_likelihood, _ in found]))
                budget_s -= sum(seconds for _, seconds in found)
        record("bayes_filter" if markovian else "white_noise_filter", white.score(piece.traces))
        if "jump_log_likelihood" in piece.truth:  # A stored data set has no jump times.
            record("exact_jumps", piece.truth["jump_log_likelihood"].astype(float))
    scores = {}
    for name, parts in marginals.items():
        probabilities = [np.concatenate(p) for p in zip(*parts, strict=True)]
        scores[name] = Scores(prior, probabilities, np.concatenate(truth)[: len(probabilities[0])])
    return scores if "bayes_filter" in scores else {"bayes_filter": scores["white_noise_filter"]} | scores


def sampled_reference(settings: Settings, n_traces: int, budget_s: float) -> dict[str, Scores]:
    """Score the best possible estimator by sampling, for a prior with too many candidates to list.

    It takes as many of the first test traces as `budget_s` pays for. The reference is "bayes_filter", or "exact_jumps"
    where the filter would leave out part of the detector or cost too much.
    """
    from qdot_lightning.likelihood.sampled import DRAWS, sampled_marginals  # SciPy is slow to import.

    simulator, prior, n_samples = settings.simulator, settings.prior, settings.n_samples
    if simulator is None:
        return {}
    build = partial(BayesFilter, simulator.system, prior, simulator.detector, settings.dt_us)
    work_s = np.inf
    middle = prior.sample(np.full((DRAWS, len(prior.names)), 0.5))
    if not simulator.detector.left_out(simulator.system):
        work_s = _ROUNDS * build(middle).seconds(n_samples)
    filtering = work_s * min(_FEWEST_TRACES, n_traces) < budget_s
    if not filtering and ceiling(simulator, middle[:1]) is None:
        return {}
    count = min(n_traces, _MOST_SAMPLED, int(budget_s / work_s) if filtering else n_traces)

    def posterior(index: int) -> list[np.ndarray]:
        made = simulator.simulate(range(index, index + 1), n_samples, split="test")

        def log_likelihood(theta: np.ndarray) -> np.ndarray:
            if filtering:
                return build(theta).score(made.traces, threads=1)[0]
            score = ceiling(simulator, theta)
            assert score
            return score(made)[0]

        return [*sampled_marginals(prior, log_likelihood, np.random.default_rng(index)), made.parameters[0]]

    *probabilities, truth = map(np.array, zip(*thread_map(posterior, range(count), None), strict=True))
    return {"bayes_filter" if filtering else "exact_jumps": Scores(prior, probabilities, truth)}
