"""This table lists all warnings and notes. A code never changes its meaning or its severity.

`make codes` writes the manual's table from this one, so its texts are Markdown. Every code must have a test.
"""

from typing import NamedTuple


class Code(NamedTuple):
    """An entry of the table says what one code means, and what to do about it.

    `universal` says when the universal network gives the code, if it does.
    """

    severity: str
    meaning: str
    advice: str = ""
    universal: str = ""


def _warning(meaning: str, advice: str, universal: str = "") -> Code:
    return Code("warning", meaning, advice, universal)


def _note(meaning: str) -> Code:
    return Code("note", meaning)


_NO_RATES = {
    "no_levels": _warning(
        "Noise and hum explain the trace as well as jumps do, the trace is constant, or its levels are "
        "neighbouring codes of the digitiser. The text gives the corner of the spectrum, if it has one.",
        "Check `--channel` and the sensor's working point. If the trace cannot tell, record for longer.",
        "At every averaging, noise alone has a probability of 10% or more, or the network doubts its count of "
        "the jumps by over 30%. It gives no rates.",
    ),
    "too_short": _warning("The trace has under 32 samples.", "Use `--pool`."),
    "periodic": _warning("Both levels last a fixed time.", "Check the channel, and look for pulses or hum."),
    "pulsed": _warning(
        "The rates follow a clock, or the shots change suddenly at one time where no stage begins, or in their "
        "first samples. In that case, or with `--system` or `--levels`, the rates are given all the same.",
        "Give a system with [stages](../how-to/experiments.md#stages), or fit one stage with `--between`, from a few "
        "samples after its edge.",
    ),
    "too_many_jumps": _warning(
        "The system's dot comes to rest, and the trace keeps jumping.", "Give another system."
    ),
    "other_units": _warning(
        "The samples do not lie near the levels of the Bayes filter's detector.",
        "Give `--detector`, or use the fit.",
    ),
    "grid_too_fast": _warning("The grid has a rate above one jump a sample.", "Give another `--grid`."),
    "refused": _warning(
        "The method cannot take this trace, though it takes others of the file.",
        "Do as the text says, or use the fit.",
    ),
}

_TOO_LITTLE_SIGNAL = {
    "few_events": _warning(
        "The trace holds under 10 tunnelling cycles, or under 20 events. With at most two jumps, there are no rates.",
        "Record for longer.",
        "The network counts under 10 cycles.",
    ),
    "few_long_dwells": _warning(
        "There are many jumps, but `gamma_in` or `gamma_out` rests on a handful of long dwells.",
        "Read the intervals, and record for longer.",
    ),
    "needs_pool": _warning(
        "The trace is one of five or more that are no sweep, and is too short alone.",
        "If the traces repeat one experiment, use `--pool`.",
    ),
    "faint": _warning(
        "Averaged over a mean dwell, the step is under 3 times the noise.",
        "Improve the signal, or slow the tunnelling.",
        "The network doubts its own count by over 20%.",
    ),
    "may_be_noise": _warning(
        "The rates are those of a given system, in a trace that cannot tell faint jumps from Gaussian noise.",
        "Trust them only if the dot is known to tunnel, and record for longer.",
    ),
    "bandwidth": _warning(
        "A mean dwell, also within a burst, is under 3 blocks or one response time.",
        "Measure faster.",
        "A mean dwell lasts under 3 samples.",
    ),
    "drive_bandwidth": _warning(
        "A Rabi period is under about 3 blocks or 3 response times.", "Measure faster."
    ),
    "dead_time": _warning(
        "Short dwells are missing at both levels, so the rates are too low.",
        "Widen the bandwidth. For a list of jumps, give `--dead-time`.",
    ),
    "zeno": _warning(
        "The dephasing is over twice a coupling between levels, so the trace gives little more than Ω² over the "
        "dephasing.",
        "Read that ratio, which is reported too. Measure more weakly.",
    ),
    "open_ends": _warning(
        "Pooled runs of events are short, and each is taken to end with its last event.",
        "If they went on for a set time, give counts in bins, or mark the end of each list of jumps.",
    ),
    "many_missing": _warning(
        "So many samples are missing or over range that a network or the filter is biased.", "Use the fit."
    ),
}

_UNLIKE_THE_MODEL = {
    "more_levels": _warning(
        "There are more than two levels, so `gamma_in` and `gamma_out` count only the jumps across the widest gap.",
        "Read `rates`.",
    ),
    "further_level": _warning(
        "Part of the trace rests at no level, as with a further level, a second dot or a jump of the baseline, "
        "or the signal keeps jumping within a level.",
        "Look at the plot. Try `--levels`, or fit a piece with `--between`.",
        "The network sees a third level or a second dot.",
    ),
    "moving_baseline": _warning(
        "The baseline moves by over a third of the step within a cycle, as with a further level or a second dot.",
        "Look at the plot. Try `--levels`, or fit a piece with `--between`.",
    ),
    "noisy_level": _warning(
        "One level is over twice as noisy as another, as a burst of unresolved jumps would make it.",
        "Measure faster, unless the sensor is known to do so.",
    ),
    "dwell_shape": _warning(
        "The dwell times of a level do not follow the distribution that its states give.",
        "Take the rate of leaving that level as an average.",
        "The jumps come in bunches, so the rates are averages over hidden states.",
    ),
    "rates_drift": _warning(
        "The dwell times of a level differ between sixths of the trace by more than chance and more than 10%.",
        "Follow the rates with `--window`.",
        "One part of the trace has many more jumps than another.",
    ),
    "scales_disagree": _warning(
        "The universal network finds other rates on a second time scale.",
        "Use the fit.",
        "Another averaging, of which the network is fairly sure, gives other rates.",
    ),
    "unequal_traces": _warning(
        "Pooled traces have hidden states or differ from each other, and are too short to tell which.",
        "Take the rates as averages.",
    ),
    "pooled_swept": _warning(
        "`--pool` joined traces at several values of a swept quantity.",
        "If that quantity changes the rates or the levels, use `--bins` or a [law](../how-to/experiments.md#laws).",
    ),
    "held_at_rail": _warning(
        "Runs of the greatest or least value were taken for lost samples, but may be a saturated level.",
        "Look at the plot.",
    ),
    "pickup_left": _warning(
        "Hum of over a quarter of the step shows only between the jumps, so it was not subtracted.",
        "Record for longer, or filter it out.",
    ),
    "unsteady_pickup": _warning(
        "The hum switches or its phase jumps, so some of it is left.",
        "Fit a piece in which it is steady, with `--between`.",
    ),
    "locked_to_pickup": _warning(
        "The jumps keep time with a periodic signal, so the dot is pulsed or they are pick-up.",
        "Look at the plot.",
    ),
    "correlated_noise": _warning(
        "The noise is correlated in a way that the fit cannot follow, as by ringing or a steep filter.",
        "Widen the bandwidth.",
    ),
}

_DRIVE_AND_SYSTEM = {
    "may_be_driven": _warning(
        "The Bayes factor for a drive is over 1, but too small to report one. The rates assume none.",
        "If the dot is driven, use `--system driven`.",
        "Brief dwells are missing at one level.",
    ),
    "short_dwells_missing": _warning(
        "A strongly damped drive or dead time removes the short dwells, and the trace cannot tell which.",
        "If the dot is driven, use `--system driven`.",
    ),
    "driven_other_level": _warning("The dwells at the empty level look driven.", "Change `--occupied`."),
    "no_drive": _warning("The system is a driven dot, and the trace shows no drive.", "Use `--system auto`."),
    "undetermined": _warning(
        "[The trace cannot tell](../how-to/describe-a-system.md#what-a-trace-cannot-tell) a parameter. For the "
        "filter, its posterior is as flat as its prior.",
        "Read the interval, not the value. Fix a parameter, or record for longer.",
    ),
    "relaxation_unseen": _warning(
        "The shots cannot tell a spin that relaxes from one that began down.",
        "If the relaxation rate is known, fix it in a system file.",
    ),
    "outside_prior": _warning(
        "The best values lie well outside the system's prior, which was then ignored.",
        "Check the time step and the prior's units.",
    ),
    "system_contradicted": _warning(
        "Free rates between the levels fit better, so a fixed or tied rate is wrong, a jump is missing, or the "
        "levels are the other way up. No fidelity is given.",
        "Check the system and `--occupied`. If shots have second blips, use `thermal_readout`.",
    ),
    "law_contradicted": _warning(
        "Free rates in bins of the condition fit better than the law, or the law gives a negative rate.",
        "Look at the plot's residuals. Add a term to the law, or narrow the sweep.",
    ),
    "not_converged": _warning(
        "A further step of the fit would still move a parameter by over half its error.",
        "Look at the plot. Fit a simpler system, or a steadier piece with `--between`.",
    ),
}

_NETWORK_AND_FILTER = {
    "beyond_grid": _warning(
        "A parameter lies outside the candidates, or outside the trained range.", "Use the fit."
    ),
    "between_candidates": _warning("A parameter lies between two candidates.", "Use the fit."),
    "fit_disagrees": _warning(
        "The fit finds another value within the range.", "Compare with `--method fit`, and look at its plot."
    ),
    "unlike_model": _warning(
        "The trace differs from simulated ones in the statistics named, as with another detector or time step.",
        "Check `--dt`, `--occupied` and the detector.",
    ),
    "range_edge": _warning(
        "The posterior presses against an end of a continuous prior.", "Train on a wider range."
    ),
    "inexact_detector": _warning(
        "The likelihood leaves out a part of the detector.", "Compare with the fit, or train a network."
    ),
}

_NOTES = {
    "reading": _note("Something was assumed, dropped or changed in [reading the file](formats.md)."),
    "treatment": _note("It gives the number of cycles, the averaging, and the fitted parts of the detector."),
    "missing_samples": _note("Some samples are missing, and it says how they were treated."),
    "held_samples": _note("Runs of one value were too long for the noise, and count as missing."),
    "clipped": _note(
        "Some samples lie on a rail of the amplifier or the digitiser, which the fit allows for."
    ),
    "uneven_steps": _note("The time steps are uneven, so the samples were put on an even grid."),
    "wrapped": _note("The signal wraps round, as a phase or an overflowing integer does, and was unwrapped."),
    "counts": _note("The samples were read as Poisson counts, or as one of two outcomes."),
    "step_changes": _note(
        "The step between the levels changes along the trace or the sweep, and was followed."
    ),
    "offset_slides": _note("The sensor's offset moves from trace to trace, and was followed."),
    "needs_bins": _note(
        "The trace is one of a sweep, and has too few jumps alone. `--bins` or a law lets it count."
    ),
    "upper_limit": _note("A parameter cannot be told from zero, so the data give only an upper limit."),
    "not_derived": _note(
        "A derived quantity is left out, since a condition that it needs has no single value."
    ),
    "pickup": _note("Mains hum or another periodic signal was subtracted."),
    "wide_spikes": _note("Excursions far outside the levels were taken for spikes, and left out."),
    "hidden_states": _note("The dwell times of a level are those of several hidden states."),
    "undriven": _note("The fit looked for a drive, and the dwell times show none or leave it open."),
    "drive_evidence": _note("It gives the logarithm of the Bayes factor for a drive."),
    "start": _note("It gives the fitted probabilities of the states at the start."),
    "fixed": _note("It names the parameters that the system's prior fixes."),
    "sign_unseen": _note("The sensor cannot see the sign of a detuning, so its size is given."),
    "grid_answer": _note("The method chooses among its candidates."),
    "averaged": _note("The samples were averaged to the network's time step."),
    "end_left_out": _note("Over 1% of the trace did not fill one of the network's windows."),
    "interval_floor": _note(
        "The network's own error sets the intervals, so more length would not narrow them."
    ),
    "unlearnt": _note("The network's posterior for a parameter is as flat as its prior."),
    "detector_reversed": _note("`--occupied` reversed the levels of the filter's detector."),
}

# The manual shows the codes under these headings.
GROUPS = {
    "Warnings that come with no rates": _NO_RATES,
    "Warnings of too few, too faint or too fast jumps": _TOO_LITTLE_SIGNAL,
    "Warnings that the trace is unlike the model": _UNLIKE_THE_MODEL,
    "Warnings about the drive and the system": _DRIVE_AND_SYSTEM,
    "Warnings of a network or the Bayes filter": _NETWORK_AND_FILTER,
    "Notes": _NOTES,
}
CODES = {name: code for group in GROUPS.values() for name, code in group.items()}
