"""These checks say whether an experiment is like its system, and what it leaves open."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from qdot_lightning.findings import Finding
from qdot_lightning.fit.checks import misfit
from qdot_lightning.fit.checks.review import how_fitted, what_is_fixed
from qdot_lightning.fit.checks.undetermined import is_open, open_parameter, upper_limit
from qdot_lightning.fit.experiment.bins import bins_along_conditions, fit_bins
from qdot_lightning.fit.experiment.decode import decode_chunk
from qdot_lightning.fit.experiment.design import Blocked
from qdot_lightning.fit.experiment.model import ExperimentModel, Unknowns, total_log_likelihood
from qdot_lightning.fit.experiment.rates import n_jumps, with_typical_rates
from qdot_lightning.fit.experiment.solve import Solved, solved
from qdot_lightning.fit.model.compare import compare
from qdot_lightning.fit.model.coordinates import Scale
from qdot_lightning.fit.model.decode import Decoding, settled_blocks
from qdot_lightning.fit.model.model import FAINT
from qdot_lightning.fit.model.optimise import RIVAL
from qdot_lightning.fit.model.rate_matrices import has_hidden_states
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.systems import System
from qdot_lightning.results import Parameter
from qdot_lightning.wording import option

DEFAULT_BINS = 12  # A law is tested, and drawn, in so many bins unless the user asks for others.
_TESTED_BLOCKS = 2**19  # A contradiction that matters is plain in so many blocks.
_SLIDE_MATTERS = 0.1  # An offset that slides by fewer steps than this is not worth a note.
_NEGLIGIBLE = 0.1  # A rate that may be zero is well enough known below this share of the typical rate.
_SMALL_GAIN = 0.3  # A step is small if it is below this share of the clearest stage's.
_LOOSE = 3.0  # A signed unknown is open if its interval reaches so far either way, in its coordinate.
_STRETCH_BLOCKS = 2**11  # Within a turn of a stage, each stretch of so many blocks may have its own offset.


def treatment(best: Solved) -> Iterator[Finding]:
    """Say how the traces were fitted, and how the sensor changes among them."""
    model = best.model
    yield how_fitted(model.detector, n_jumps(best.data, model) / 2)
    signal = best.data.signal
    assert signal.gain_correction
    if (slide := np.ptp(signal.gain_correction.offsets) / signal.unit) > _SLIDE_MATTERS:
        yield Finding.of(
            "offset_slides",
            f"the sensor's offset moves by {slide:.2g} steps among the traces, and was followed",
        )
    if "gain_trend" in model.extras:
        sensors = model.sensors(model.coordinates[None], np.arange(model.design.n_groups))
        steps = np.abs(sensors["level_offsets"][:: model.design.n_stages, -1])
        text = f"the step changes by a factor of {steps.max() / steps.min():.2f} along the sweep, and was followed"
        yield Finding.of("step_changes", text)
    if "start_weights" in model.extras and not model.has_free_start:
        yield Finding.of("start", "the traces do not begin in the steady state, so their start was fitted")


def sensor_misfits(best: Solved) -> Iterator[Finding]:
    """Warn, as for a single trace, if the levels are faint, too fast or not the only ones."""
    model = with_typical_rates(best.model, share=0.5)
    yield from misfit.convergence(best.maximum)
    yield from misfit.few_events(n_jumps(best.data, model) / 2)
    yield from list(misfit.faint(model.detector)) or _blind_stages(model)
    yield from misfit.bandwidth(with_typical_rates(model, share=0.75).detector, model.block_s)
    decoding = _decoding(best.trial_data, model)
    yield from misfit.other_levels(model.detector, decoding)
    yield from misfit.leftover_correlations(model.detector, decoding)


def _blind_stages(model: ExperimentModel) -> Iterator[Finding]:
    """Warn of each stage in which the sensor hardly tells the levels apart, if a parameter acts only there.

    In a stage whose jumps the survey did not see, a small step may be only a way of describing a transient.
    """
    system, detector, values = model.system, model.detector, model.values
    for stage, name in enumerate(system.stages):
        own = detector.changed(
            level_offsets=detector.level_offsets[1:] * values["gains"][stage],
            white_variance=detector.detector["white_variance"] * values["noises"][stage],
        )
        terms = {**system.hamiltonian, **system.jumps}
        only_here = [each for each in terms if all(term.get("during") == [name] for term in terms[each])]
        is_blind = own.separation < FAINT or (stage in model.unseen and values["gains"][stage] < _SMALL_GAIN)
        if is_blind and only_here:
            yield Finding.of(
                "faint",
                f"the levels are barely resolved during {name}, so do not trust {', '.join(only_here)}; if the sensor "
                f"is blind then, fix those in the system's prior, or end the shots earlier by {option('between_s')}",
            )


def _decoding(data: Blocked, model: ExperimentModel) -> Decoding:
    """Decode the traces as if they were one row behind the clearest stage's sensor. It lists no dwells."""
    blocks = Observed.joined([chunk.blocks for chunk in data.chunks])
    parts = [decode_chunk(chunk, model) for chunk in data.chunks]
    shares, signals, gains, innovations = (np.concatenate(each) for each in zip(*parts, strict=True))
    level, begins = shares.argmax(axis=1), blocks.starts | (np.diff(blocks.sets, prepend=0) != 0)
    changes = np.flatnonzero((np.diff(level, prepend=level[0]) != 0) | begins)
    settled = settled_blocks(blocks, changes, model.detector)
    residual = np.nan_to_num(blocks.values - signals[np.arange(len(level)), level]) / np.maximum(gains, 1)
    stretch = np.cumsum(begins | (np.arange(len(level)) % _STRETCH_BLOCKS == 0)) - 1
    offsets = np.bincount(stretch, residual * settled) / np.maximum(np.bincount(stretch, settled), 1)
    baseline = offsets[stretch]
    return Decoding(blocks, level, [], [], [], baseline, settled, residual - baseline, innovations)


def contradictions(best: Solved) -> Iterator[Finding]:
    """Warn if the rates depart from the law in some bins, or if the stages have jumps that the system forbids."""
    model, system, design = best.model, best.model.system, best.model.design
    data = best.data.thinned(_TESTED_BLOCKS, 2**13)
    theta = model.theta_per_s(model.decode(model.coordinates[None]), np.arange(design.n_groups))[0]
    is_bad = ~(theta >= 0).all(axis=0) & np.isin(system.parameters, list(system.jumps))
    if is_bad.any():
        name = system.parameters[is_bad.argmax()]
        text = f"the best fit of the law gives {name} a negative value, or none, for some traces; use a law that cannot"
        yield Finding.of("law_contradicted", text)
    elif design.n_groups > 1:
        bins = fit_bins(data, model, bins_along_conditions(design, DEFAULT_BINS))
        added = sum(len(each.best.maximum.free) for each in bins)
        gain = sum(each.gain for each in bins)
        decision = compare("departures", gain, 0.0, added=added, jumps=n_jumps(data, model))
        if decision.accepted:
            yield _departs(system, list(design.conditions)[-1], len(bins), decision.gain)
            return
    yield from forbidden_jumps(best)


def _departs(system: System, condition: str, n_bins: int, gain: float) -> Finding:
    subject, code = ("its laws", "law_contradicted") if system.laws else ("it", "system_contradicted")
    return Finding.of(
        code,
        f"the data contradict the system {system.name}: free rates in {n_bins} bins of {condition} fit better than "
        f"{subject}, by {gain:.0f} in log-likelihood, so the values are biased and the intervals too narrow; "
        f"look at the plot, and check {option('occupied')} and the conditions",
    )


def forbidden_jumps(solution: Solved) -> Iterator[Finding]:
    """Test the system against one in which, in each stage, each state may also jump to each state of another level."""
    data, model, system = solution.trial_data, solution.model, solution.model.system
    if not (system.stages or has_hidden_states(system) or system.fixed):
        return  # The bins have tested all that there is to test.
    joins = system.equation.joins
    stages = [{"during": stage} for stage in system.stages] or [{}]
    pairs = [
        (a, b)
        for a, i in system.states.items()
        for b, j in system.states.items()
        if joins[i, j] or joins[j, i]
    ]
    terms = [{"from": a, "to": b} | during for during in stages for a, b in pairs]
    # The user's names begin with a letter, but none is likely to be one of these.
    leaks = {f"further_jump_{number}_": term for number, term in enumerate(terms)}
    least = 1 / model.design.total_s
    unknowns = Unknowns(
        (*model.unknowns.names, *leaks),
        np.append(model.unknowns.units, np.ones(len(leaks))),
        (*model.unknowns.scales, *[Scale(0.0, 1 / model.block_s, 3 * least)] * len(leaks)),
    )
    richer = replace(
        model,
        system=replace(system, jumps={**system.jumps, **leaks}),
        unknowns=unknowns,
        group_factors=np.pad(model.group_factors, ((0, 0), (0, len(leaks))), constant_values=1),
        extras=model.extras | {"factors"},
    )
    values = np.append(model.values["unknowns"], np.full(len(leaks), least / 10))
    richer = richer.with_values(model.values | {"unknowns": values, "factors": np.array(1.0)})
    # Factors let a fixed rate become smaller, which no further jump could do. They also stand in for the unknowns.
    moves = [*richer.indices("unknowns")[-len(leaks) :], *richer.indices("factors")[: len(system.parameters)]]
    best = solved(data, richer, RIVAL.at_most(12), np.append(moves, richer.indices("start_weights")))
    present, jumps = total_log_likelihood(data, model), n_jumps(data, model)
    decision = compare("departures", best.log_likelihood, present, added=len(moves), jumps=jumps)
    if decision.accepted:
        sizes = (best.model.own - richer.own)[best.maximum.reported] / best.maximum.errors[: len(leaks)]
        term = terms[sizes.argmax()]
        where = f" during {term['during']}" if "during" in term else ""
        yield Finding.of(
            "system_contradicted",
            f"the data contradict the system {system.name}: further jumps, above all from {term['from']} to "
            f"{term['to']}{where}, fit better by {decision.gain:.0f} in log-likelihood; check its terms, the durations "
            f"of its stages and {option('occupied')}",
        )


def of_one_bin(best: Solved, parameters: dict[str, Parameter]) -> Iterator[Finding]:
    """Warn if a bin has too few jumps for its rates to be more than limits."""
    yield from misfit.convergence(best.maximum)
    yield from misfit.few_events(n_jumps(best.data, best.model) / 2)
    for name, each in parameters.items():
        if each.low != each.high and is_open(each):
            yield _open(best.model.system, name, each)


def open_parameters(best: Solved, parameters: dict[str, Parameter]) -> Iterator[Finding]:
    """Warn of each parameter whose interval says next to nothing. A rate that is too small to matter gets a note."""
    model = best.model
    units = dict(zip(model.unknowns.names, model.unknowns.units, strict=True))
    scales = zip(model.unknowns.names, model.unknowns.scales, strict=True)
    signed = {name for name, scale in scales if scale.shift is None}
    typical_rate = with_typical_rates(model, share=0.5).detector.level_rates.max() / model.block_s
    for name, each in parameters.items():
        if each.low == each.high:
            continue
        if name in signed:
            is_loose = each.high - each.low > _LOOSE * 2 * units[name]
        else:
            # What depends on a signed unknown may hold zero in its interval, and be well known all the same.
            may_change_sign = not signed.isdisjoint(model.system.formulas.inputs([name]))
            is_loose = is_open(each) and (each.low > 0 or not may_change_sign)
        if is_loose and each.unit is None and each.high < _NEGLIGIBLE * typical_rate:
            yield upper_limit(model.system, name, each)
        elif is_loose:
            yield _open(model.system, name, each)


def _open(system: System, name: str, parameter: Parameter) -> Finding:
    return open_parameter(name, system.format(name, parameter.low), system.format(name, parameter.high))


def conventions(
    system: System, parameters: dict[str, Parameter], constants: Mapping[str, float]
) -> Iterator[Finding]:
    """Say what was fixed, and which derived quantities could not be given."""
    yield from what_is_fixed(system)
    for name in (name for name in system.derived if name not in parameters):
        lacking = sorted(system.formulas.inputs([name]) & system.conditions.keys() - constants.keys())
        cause = f"needs one value of {' and '.join(lacking)}, given by {option('conditions')}"
        yield Finding.of("not_derived", f"{name} {cause if lacking else 'has no value at the best fit'}")
