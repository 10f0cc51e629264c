"""Random systems with clicks or back-action, and QuTiP's account of them."""

import numpy as np
import qutip

from qdot_lightning import System


def random_system(seed, clicks, **more):
    """Return a system of three states and its θ. It has detected jumps, or else couplings between levels."""
    rng = np.random.default_rng(seed)
    levels = [0, 0, 0] if clicks else [[0, 1, 1], [0, 1, 2], [1, 0, 1]][seed % 3]
    shares = [{"detected": rng.uniform(0.4, 1)} if clicks else {} for _ in range(2)]
    keys = {
        "states": dict(zip("abc", levels, strict=True)),
        "hamiltonian": {
            "omega": {"couples": ["a", "b"]},
            "mixing": {"couples": ["b", "c"], "factor": rng.uniform(0.5, 1.5)},
            "detuning": {"shifts": "b"},
        },
        "jumps": {
            "decay": [{"from": "b", "to": "a", **shares[0]}, {"from": "c", "to": "b", "factor": 0.5}],
            "leak": {"from": "c", "to": "a", **shares[1]},
            "dephasing": {"from": "b", "to": "b"},
        },
        "start": {"a": 1},
    }
    return System(**keys | more), rng.uniform([3, 1, -3, 1, 0.5, 0.1], [7, 4, 3, 3, 2, 1])


def operators(system, theta, stage=None):
    """Return H, the jump operators that click, and the others."""
    kets = {name: qutip.basis(len(system.states), n) for n, name in enumerate(system.states)}
    hamiltonian, seen, unseen = qutip.qzero(len(kets)), [], []
    for name, value in zip(system.parameters, theta, strict=True):
        for term in {**system.hamiltonian, **system.jumps}[name]:
            size = value * term["factor"] * (stage in term.get("during", [stage]))
            if name in system.hamiltonian:
                a, b = (kets[state] for state in term.get("couples") or [term["shifts"]] * 2)
                hamiltonian += size / 2 * (a @ b.dag() + b @ a.dag())
                continue
            jump, share = kets[term["to"]] @ kets[term["from"]].dag(), term.get("detected", 0)
            seen += [np.sqrt(size * share) * jump] * (share > 0)
            unseen += [np.sqrt(size * (1 - share)) * jump] * (share < 1)
    return hamiltonian, seen, unseen


def superoperators(system, theta, dark=0.0, stage=None):
    """Return the Liouvillian and its part that clicks, which act on ρ as a vector, and the vectors of ρ(0) and 1."""
    hamiltonian, seen, unseen = operators(system, theta, stage)
    size = len(system.states)
    clicking = sum((qutip.to_super(each).full() for each in seen), dark * np.eye(size**2))
    return (
        qutip.liouvillian(hamiltonian, seen + unseen).full(),
        clicking,
        np.eye(size**2)[0],
        np.eye(size).ravel(),
    )


def mcsolve_clicks(system, theta, duration, count, seed):
    hamiltonian, seen, unseen = operators(system, theta)
    found = qutip.mcsolve(
        hamiltonian,
        qutip.basis(len(system.states), 0),
        np.linspace(0, duration, int(duration) + 1),
        seen + unseen,
        ntraj=count,
        seeds=seed,
        options={"progress_bar": False, "method": "diag"},
    )
    pairs = zip(found.col_times, found.col_which, strict=True)
    return [np.array(times)[np.array(which) < len(seen)] for times, which in pairs]


def smesolve_records(system, theta, sigma, dt, n_samples, count, seed, substeps=10):
    """Return samples of the level in noise of `sigma`, (count, samples), and the populations at their edges."""
    hamiltonian, _, jumps = operators(system, theta)
    size, strength = len(system.states), 1 / (2 * sigma * np.sqrt(dt))
    found = qutip.smesolve(
        hamiltonian,
        qutip.fock_dm(size, 0),
        np.arange(n_samples + 1) * dt,
        jumps,
        [strength * qutip.qdiags(list(system.states.values()), 0)],
        e_ops=[qutip.fock_dm(size, n) for n in range(size)],
        ntraj=count,
        seeds=seed,
        options={
            "progress_bar": False,
            "dt": dt / substeps,
            "store_measurement": "middle",
            "keep_runs_results": True,
        },
    )
    return np.real(found.measurement)[:, 0] / (2 * strength), np.real(found.runs_expect).transpose(1, 2, 0)
