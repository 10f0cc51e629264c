"""This simulator of whole experiments shares no code with the package. Time is counted in samples."""

import numpy as np

DT_S = 1e-6


def occupancy(stages, state, levels, rng):
    """Return the mean level in each sample, and the state as each stage begins, by Gillespie's method.

    A stage is its number of samples, and a dict that maps (from, to) to a rate.
    """
    times, values, entries, now = [0.0], [levels[state]], [], 0.0
    for length, rates in stages:
        entries.append(state)
        end = now + length
        while True:
            ways = [
                (target, rate) for (source, target), rate in rates.items() if source == state and rate > 0
            ]
            total = sum(rate for _, rate in ways)
            now += rng.exponential(1 / total) if ways else np.inf
            if now >= end:
                break
            state = ways[np.searchsorted(np.cumsum([rate for _, rate in ways]), rng.random() * total)][0]
            times.append(now)
            values.append(levels[state])
        now = end
    integral = np.append(0, np.cumsum(np.diff(times, append=now) * values))
    return np.diff(np.interp(np.arange(round(now) + 1), [*times, now], integral)), entries


def telegraph(rate_in, rate_out, length, rng):
    """Return the occupancy of a dot that starts in its steady state."""
    start = int(rng.random() < rate_in / (rate_in + rate_out))
    return occupancy([(length, {(0, 1): rate_in, (1, 0): rate_out})], start, (0, 1), rng)[0]


def fermi_rates(gates, gamma, degeneracy, centre, width):
    filled = 1 / (1 + np.exp((centre - gates) / width))
    return degeneracy * gamma * filled, gamma * (1 - filled)


def sweep(rates_in, rates_out, length, noise, rng, offsets=0.0, steps=1.0):
    """Return a trace for each pair of rates in 1/s, and its occupancy. An electron lowers the signal by the step."""
    occupied = np.array(
        [telegraph(a * DT_S, b * DT_S, length, rng) for a, b in zip(rates_in, rates_out, strict=True)]
    )
    signal = np.reshape(offsets, (-1, 1)) - np.reshape(steps, (-1, 1)) * occupied
    return signal + noise * rng.standard_normal(occupied.shape), occupied


T1_RATES = {
    "unload_out": 5e4,
    "load_up": 3e4,
    "load_down": 3e4,
    "read_out": 4e4,
    "read_in": 2.5e4,
    "thermal_out": 0.0,
    "relaxation": 4e3,
}


def t1_shots(
    waits, noise, rng, unload=100, read=200, shifts=(0.6, -1.4, 0.0), steps=(0.8, 0.9, 1.0), **changed
):
    """Return a shot for each wait, its occupancy, and whether its spin was up when the reading began."""
    rate = {name: value * DT_S for name, value in (T1_RATES | changed).items()}
    empty, down, up = range(3)
    always = {(up, down): rate["relaxation"]}
    unloading = always | {(up, empty): rate["unload_out"], (down, empty): rate["unload_out"]}
    loading = always | {(empty, up): rate["load_up"], (empty, down): rate["load_down"]}
    reading = always | {
        (up, empty): rate["read_out"],
        (empty, down): rate["read_in"],
        (down, empty): rate["thermal_out"],
    }
    shots, truths, ups = [], [], []
    for wait in waits:
        lengths = (unload, wait, read)
        occupied, entries = occupancy(
            zip(lengths, (unloading, loading, reading), strict=True), down, (0, 1, 1), rng
        )
        clean = np.repeat(shifts, lengths) - np.repeat(steps, lengths) * occupied
        shots.append(clean + noise * rng.standard_normal(len(clean)))
        truths.append(occupied)
        ups.append(entries[2] == up)
    return shots, truths, np.array(ups)


def pulsed_record(stages, repeats, noise, rng, shifts=0.0):
    """Return one record of a telegraph whose stages, each (samples, rate in, rate out), take turns."""
    turns = [(length, {(0, 1): a, (1, 0): b}) for length, a, b in stages] * repeats
    occupied = occupancy(turns, 0, (0, 1), rng)[0]
    shift = np.tile(np.repeat(np.broadcast_to(shifts, len(stages)), [each[0] for each in stages]), repeats)
    return shift - occupied + noise * rng.standard_normal(len(occupied))
