"""The tests of the fit share these traces, systems and assertions."""

import re
from dataclasses import asdict

import numpy as np
from support import text_of, warning_codes

from qdot_lightning import simulate
from qdot_lightning.fit import fit_trace
from qdot_lightning.physics.presets import load_system

DT_S = 1e-8
NON_MARKOVIAN = {"response": "one_pole", "time_constant_us": 0.1, "amplifier_noise_na": 0.3}
QUIET = {"shot_noise": False, "sensor_noise_na": 0.2}
# A copy of a built-in system gets the built-in's own algorithm. With this prior, `telegraph` gets the general search.
OWN_RANGE = {"gamma_in": [0.01, 100]}


def values(estimate):
    return [parameter.value for parameter in estimate.parameters.values()]


def values_mhz(estimate):
    return np.array([parameter.value for parameter in estimate.parameters.values()]) / 1e6


def errors_in_sigmas(estimate, truth_mhz):
    sigmas = np.array([np.log(p.high / p.low) / 3.92 for p in estimate.parameters.values()])
    return np.log(values_mhz(estimate) / truth_mhz) / sigmas


def warned(trace, **options):
    """Fit a trace, and return the codes of its warnings."""
    return warning_codes(fit_trace(trace, DT_S, **options).estimate)


def named(estimate, code):
    """Return the parameters that the one finding with this code names."""
    return [name for name in estimate.parameters if name in re.findall(r"\w+", text_of(estimate, code))]


def like(name, **keys):
    """Return the keys of a built-in system under another name, with no prior, and with `keys` changed."""
    return asdict(load_system(name)) | {"name": "mine", "prior": {}} | keys


def starting(name, **start):
    """Return the keys of a built-in system whose traces begin in its states with these probabilities."""
    return asdict(load_system(name)) | {"name": "mine", "start": start}


def fitted(system, truth, duration_us=300, dt_s=1e-8, made_by=None, occupied="low", detector="markovian"):
    """Simulate `made_by`, or else `system`, with the rates `truth` in MHz, and return the estimate for `system`."""
    made = simulate(system=made_by or system, parameters=truth, duration_us=duration_us, detector=detector)
    return fit_trace(made.traces[0], dt_s, system=system, occupied=occupied).estimate


def assert_near(found, mhz, widest=2.0):
    """Assert that `mhz` lies within 1.5 times the interval, whose ends differ by under a factor of `widest`."""
    assert (
        found.value + 1.5 * (found.low - found.value)
        <= mhz * 1e6
        <= found.value + 1.5 * (found.high - found.value)
    )
    assert found.high < widest * max(found.low, 1e5)


def assert_all_near(estimate, truth, widest=3.0):
    """Assert that each true value lies within 1.5 times its interval, which is narrow enough to say something."""
    assert list(estimate.parameters) == list(truth)
    for name, found in estimate.parameters.items():
        low, high = (found.value + 1.5 * (end - found.value) for end in (found.low, found.high))
        assert low <= truth[name] * 1e6 <= high, name
        assert max(found.high / found.low, found.low / found.high) < widest, name


def assert_pooled_near(estimate, **mhz):
    """Assert that each named rate is right to about three standard errors, and that its interval is narrow."""
    for name, rate in mhz.items():
        found = estimate.parameters[name]
        assert abs(np.log(found.value / rate / 1e6)) < 0.8 * np.log(found.high / found.low) < 0.6, name


def assert_holds(found, truth, sigmas=3.0):
    for name, value in truth.items():
        each = found.parameters[name]
        reach = (each.high - each.value if value > each.value else each.value - each.low) * sigmas / 1.96
        assert abs(value - each.value) < reach, (name, each)
