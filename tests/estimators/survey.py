"""This survey counts how often the network and the filter warn of each kind of trace, and name its cause.

python tests/estimators/survey.py [TRACES [SEED]] prints the figures of docs/results/networks.md.
"""

import sys

import numpy as np

import qdot_lightning as qdot

METHODS = {"network": {"checkpoint": "markovian"}, "bayes": {"method": "bayes"}}
TABLED = METHODS | {"network": {"checkpoint": "markovian_v1"}}  # These weights never change.
# Each kind has its options for simulating, and the code of its cause. What is not given is drawn from the grid.
KINDS = {
    "on the grid": ({}, None),
    "Ω = 15": ({"parameters": {"omega": 15}}, "beyond_grid"),
    "γ↑ = 12": ({"parameters": {"gamma_up": 12}}, "beyond_grid"),
    "γ↓ = 0.5": ({"parameters": {"gamma_down": 0.5}}, "beyond_grid"),
    "Ω = 7": ({"parameters": {"omega": 7}}, "between_candidates"),
    "γ↓ = 1.5": ({"parameters": {"gamma_down": 1.5}}, "between_candidates"),
    "no drive": ({"system": "telegraph"}, "no_drive"),
    "levels swapped": ({"detector": {"empty_na": 4, "occupied_na": 5}}, "driven_other_level"),
}


def survey(kind, method, n_traces, duration_us, seed, methods=METHODS):
    """Return the shares of the traces that get a warning, and that get the one for their cause."""
    options, cause = KINDS[kind]
    traces = qdot.simulate(n_traces, duration_us=duration_us, seed=seed, **options).traces
    found = qdot.estimate(traces, dt_s=1e-8, **methods[method])
    named = [any(finding.code == cause for finding in each.findings) for each in found]
    return np.mean([bool(each.warnings) for each in found]), np.mean(named)


def main(n_traces=25, seed=2026):
    for kind, (_, cause) in KINDS.items():
        cells = []
        for duration_us in (50, 200, 1000):
            for method in METHODS:
                warned, named = survey(
                    kind, method, n_traces * (1 if cause else 16), duration_us, seed, TABLED
                )
                cells.append(f"{100 * warned:.0f} ({100 * named:.0f})" if cause else f"{100 * warned:.1f}")
        print(f"| {kind} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
