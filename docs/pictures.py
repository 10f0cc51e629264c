"""Draw the manual's pictures of the dot, the detector, the warnings and a fit. Run it as `python docs/pictures.py`."""

import contextlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Rectangle
from PIL import Image

import qdot_lightning as qdot
from qdot_lightning.physics.detector.chain import Detector
from qdot_lightning.plots.style import COLOURS

IMAGES = Path(__file__).resolve().parent / "images"
README_ROWS = 0.219, 0.643  # The README shows the plot between these shares of its height.
BLUE, RED, GREEN, _, AMBER, SKY, _ = COLOURS
GREY = "#555555"
# At this width, a point of type is about 1.4 pixels when the picture is shown 750 pixels wide.
WIDTH_INCHES = 7.5
STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "mathtext.fontset": "cm",
}
DRIVEN_DOT = {"omega": 5.2, "gamma_up": 3, "gamma_down": 3}
SHADE: Any = {"color": AMBER, "alpha": 0.22, "linewidth": 0}

Point = tuple[float, float]


def arrow(ax: Axes, start: Point, end: Point, colour: str, bend: float = 0, heads: str = "-|>") -> None:
    style: Any = {"arrowstyle": heads, "connectionstyle": f"arc3,rad={bend}", "mutation_scale": 13}
    ax.add_patch(FancyArrowPatch(start, end, color=colour, linewidth=1.6, shrinkA=0, shrinkB=0, **style))


def draw_levels(ax: Axes) -> None:
    """Draw the dot's two spin levels on either side of the reservoir's Fermi level."""
    fermi, down, up = 2.1, 1.15, 3.05
    ax.add_patch(Rectangle((0.5, 0), 2.1, fermi, color=SKY, alpha=0.45, linewidth=0))
    ax.plot([0.5, 2.6], [fermi, fermi], color=BLUE)
    ax.text(0.6, fermi + 0.1, "Fermi level", color=BLUE, va="bottom")
    for left in (2.6, 5.3):
        ax.add_patch(Rectangle((left, 0), 0.28, 4, color="#BBBBBB", linewidth=0))
    for energy, ket in ((down, r"$|\!\downarrow\!\rangle$"), (up, r"$|\!\uparrow\!\rangle$")):
        ax.plot([3.15, 4.55], [energy, energy], color="black", linewidth=2.2)
        ax.text(4.62, energy, ket, va="center", fontsize=14)
    ax.plot(3.5, down, "o", color=BLUE, markersize=9)
    arrow(ax, (1.8, down), (3.1, down), GREEN)
    ax.text(2.1, down - 0.15, r"$\gamma_\downarrow$", color=GREEN, fontsize=16, ha="center", va="top")
    arrow(ax, (3.1, up), (1.8, up), RED)
    ax.text(2.1, up + 0.15, r"$\gamma_\uparrow$", color=RED, fontsize=16, ha="center", va="bottom")
    arrow(ax, (3.95, down + 0.08), (3.95, up - 0.08), "black", heads="<|-|>")
    ax.text(4.08, fermi, r"$\Omega$", fontsize=16, va="center")
    arrow(ax, (0.2, 0), (0.2, 4), GREY)
    ax.text(0.05, 2, "energy", rotation=90, ha="right", va="center", color=GREY)
    for middle, name in ((1.55, "reservoir"), (4.1, "dot")):
        ax.text(middle, -0.15, name, ha="center", va="top")


def draw_sensor(ax: Axes) -> None:
    """Draw a constriction between two leads, and the capacitance that couples it to the dot."""
    middle, y = 8.2, np.linspace(0, 4, 200)
    half_width = 0.75 - 0.62 * np.exp(-(((y - 2.1) / 0.65) ** 2))
    ax.fill_betweenx(y, middle - half_width, middle + half_width, color=SKY, alpha=0.45, linewidth=0)
    for side in (-1, 1):
        ax.plot(middle + side * half_width, y, color=BLUE, linewidth=1)
    arrow(ax, (middle, 0.7), (middle, 3.5), BLUE)
    ax.text(middle + 0.13, 3.45, "$I$", color=BLUE, fontsize=16, va="center")
    ax.text(middle, -0.15, "charge sensor", ha="center", va="top")
    for end, plate in ((5.58, 6.55), (middle - 0.2, 6.75)):
        ax.plot([end, plate], [2.1, 2.1], color=GREY, linewidth=1.2)
        ax.plot([plate, plate], [1.75, 2.45], color=GREY, linewidth=2)
    ax.text(6.65, 2.6, "capacitive\ncoupling", ha="center", va="bottom", color=GREY, fontsize=9)
    ax.text(9.0, 2.1, "An electron\non the dot lowers\nthe current.", va="center", color=GREY, fontsize=9)


def dot_picture() -> Figure:
    """Draw the driven dot, its sensor and the current that results."""
    figure = Figure(figsize=(WIDTH_INCHES, 5.1), layout="constrained")
    sketch, trace = figure.subplots(2, height_ratios=(1.75, 1))
    draw_levels(sketch)
    draw_sensor(sketch)
    sketch.set(xlim=(-0.3, 11.1), ylim=(-0.6, 4.1))
    sketch.set_axis_off()

    made = qdot.simulate(duration_us=6, parameters=DRIVEN_DOT, detector={"occupied_na": 3.5}, seed=44)
    time_us, occupied = np.arange(made.traces.shape[1]) * made.dt_us, made.occupancy[0] > 0.5
    trace.fill_between(time_us, occupied, step="mid", transform=trace.get_xaxis_transform(), **SHADE)
    trace.plot(time_us, made.traces[0], color=BLUE, linewidth=0.7)
    trace.set(xlabel="time (µs)", ylabel="current (nA)", xlim=(0, 6), ylim=(2.5, 6.1))
    for current_na, name in ((5, "empty"), (3.5, "occupied")):
        trace.text(6.06, current_na, name, va="center")
    edges_us = time_us[np.flatnonzero(np.diff(occupied)) + 1][int(occupied[0]) :]
    stays_us = edges_us[: len(edges_us) // 2 * 2].reshape(-1, 2)
    enters_us, leaves_us = stays_us[np.diff(stays_us).argmax()]
    events = ((enters_us, "spin down\ntunnels in", GREEN), (leaves_us, "spin up\ntunnels out", RED))
    for at_us, text, colour in events:
        pointer = {"arrowstyle": "-|>", "color": colour}
        trace.annotate(text, (at_us, 5.6), (at_us, 6.5), color=colour, ha="center", arrowprops=pointer)
    return figure


# Each step of the chain has a name, a line that says what it does, and the keys that it adds to the detector.
CHAIN: list[tuple[str, str, dict[str, Any]]] = [
    ("sensor", "a current for each level,\nwith shot noise", {}),
    ("response", "the finite bandwidth", {"response": "one_pole", "time_constant_us": 0.06}),
    (
        "added noise",
        "white, then correlated,\nthen 1/f",
        {
            "amplifier_noise_na": 0.08,
            "correlated_noise_na": 0.04,
            "correlated_noise_ar": [0.8],
            "pink_noise_na": 0.02,
        },
    ),
    (
        "baseline",
        "drift, then hum",
        {"drift_na": 0.2, "drift_time_us": 30, "hum_na": 0.35, "hum_hz": 2.5e5},
    ),
    ("spikes", "then any noise that\nyou have recorded", {"spike_na": 1.0, "spike_probability": 0.008}),
    ("digitiser", "rounding, which\ngives the samples", {"digitiser_step_na": 0.25}),
]


def chain_signals(n_samples: int, dt_us: float, seed: int) -> Iterator[np.ndarray]:
    """Yield the dot's charge, and then the same stretch of signal after each step of the chain."""
    whole = {key: value for *_, keys in CHAIN for key, value in keys.items()}
    warm_up = Detector.from_config(whole).warm_up_samples(dt_us)
    detector: dict[str, Any] = {}
    for *_, keys in CHAIN:
        detector |= keys
        # A response starts the dot early, so the signal before it needs those samples too, to line up with the rest.
        length = n_samples if "response" in detector else n_samples + warm_up
        made = qdot.simulate(
            duration_us=length * dt_us, dt_us=dt_us, parameters=DRIVEN_DOT, detector=detector, seed=seed
        )
        if not keys:
            yield made.occupancy[0, -n_samples:]
        yield made.traces[0, -n_samples:]


def draw_step(ax: Axes, name: str, meaning: str, is_first: bool) -> None:
    """Draw one box of the chain, with the arrow that leads into it."""
    box: Any = {"boxstyle": "round,pad=0,rounding_size=0.04", "mutation_aspect": 2.5, "clip_on": False}
    ax.add_patch(FancyBboxPatch((0, 0.02), 1, 0.96, facecolor="#F2F6FA", edgecolor=GREY, **box))
    ax.text(0.5, 0.76, name, ha="center", va="center", weight="bold")
    ax.text(0.5, 0.35, meaning, ha="center", va="center", fontsize=9)
    if not is_first:
        pointer = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", (0.5, 0.98), (0.5, 1.27), arrowprops=pointer, annotation_clip=False)
    ax.set_axis_off()


def detector_picture() -> Figure:
    """Draw the detector's chain beside one stretch of signal after each of its steps."""
    n_samples, dt_us = 600, 0.01
    time_us = np.arange(n_samples) * dt_us
    charge, *signals = chain_signals(n_samples, dt_us, seed=11)
    figure = Figure(figsize=(WIDTH_INCHES, 7.2))
    margins = {"left": 0.01, "right": 0.985, "top": 0.99, "bottom": 0.065, "hspace": 0.25, "wspace": 0.24}
    boxes, plots = figure.subplots(len(CHAIN) + 1, 2, width_ratios=(1, 2.7), gridspec_kw=margins).T
    steps = [("dot", "its charge, averaged\nover each time step"), *(step[:2] for step in CHAIN)]
    for ax, (name, meaning) in zip(boxes, steps, strict=True):
        draw_step(ax, name, meaning, is_first=ax is boxes[0])
    plots[0].plot(time_us, charge, color="black", linewidth=1)
    plots[0].set(ylabel="electrons", yticks=(0, 1), ylim=(-0.25, 1.25))
    for ax, signal in zip(plots[1:], signals, strict=True):
        ax.plot(
            time_us, signal, color=BLUE, linewidth=0.7, drawstyle="steps-mid" if ax is plots[-1] else None
        )
        ax.set(ylabel="current\n(nA)", yticks=(3, 4, 5), ylim=(2.8, 5.8))
    for ax in plots:
        ax.fill_between(time_us, charge > 0.5, step="mid", transform=ax.get_xaxis_transform(), **SHADE)
        ax.set_xlim(0, n_samples * dt_us)
        ax.tick_params(labelbottom=ax is plots[-1])
    plots[-1].set_xlabel("time (µs), shaded while the dot is occupied")
    return figure


class Trouble(NamedTuple):
    """A `Trouble` is a trace that earns the warning `code`. The picture shows its start, with any true signal."""

    code: str
    caption: str
    trace: np.ndarray
    shown_ms: float
    truth: np.ndarray | None = None


GALLERY_DT_MS = 0.01
TELEGRAPH = {
    "states": {"empty": 0, "full": 1},
    "jumps": {"gamma_in": {"from": "empty", "to": "full"}, "gamma_out": {"from": "full", "to": "empty"}},
}
PULSED = TELEGRAPH | {
    "stages": {"rest": "5 ms", "pulse": "5 ms"},
    "jumps": {
        "gamma_in": {"from": "empty", "to": "full", "during": "pulse"},
        "gamma_out": {"from": "full", "to": "empty"},
    },
}


def record(
    duration_ms: float, in_khz: float, out_khz: float, seed: int, system: Any = TELEGRAPH, **detector: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return a dot's trace and its true signal. The step is 1 nA, and the noise 0.07 nA unless `detector` says."""
    made = qdot.simulate(
        system=system,
        parameters={"gamma_in": in_khz / 1000, "gamma_out": out_khz / 1000},
        detector={"shot_noise": False, "amplifier_noise_na": 0.07} | detector,
        duration_us=duration_ms * 1000,
        dt_us=GALLERY_DT_MS * 1000,
        seed=seed,
    )
    return made.traces[0], 5 - made.occupancy[0]


def troubles() -> Iterator[Trouble]:
    """Yield a trace for each warning of the gallery."""
    time_ms = np.arange(20_000) * GALLERY_DT_MS
    noise = np.random.default_rng(0).normal(0, 0.07, len(time_ms))
    hum = 0.2 * np.sin(2 * np.pi * time_ms / 20)
    yield Trouble("no_levels", "There is only noise and mains hum.", 5 + hum + 2 * noise, 60)

    trace, _ = record(60, 0.07, 0.07, seed=6)
    yield Trouble("few_events", "The whole trace has only a few jumps.", trace, 60)

    trace, truth = record(1000, 2, 2, seed=2, amplifier_noise_na=2.8)
    yield Trouble("faint", "The true signal (black) is lost in noise.", trace, 6, truth)

    trace, truth = record(
        200, 3, 12, seed=3, response="one_pole", time_constant_us=100, amplifier_noise_na=0.02
    )
    yield Trouble("bandwidth", "The detector lags the true signal (black).", trace, 4, truth)

    (trace, _), (_, neighbour) = (
        record(200, 1, 1, seed=4, amplifier_noise_na=0.05),
        record(200, 0.3, 0.3, seed=5),
    )
    yield Trouble("more_levels", "The sensor sees a second dot.", trace + 0.4 * (neighbour - 5), 25)

    stretches = [record(100, khz, khz, seed)[0] for seed, khz in enumerate((0.1, 0.2, 0.6, 2))]
    yield Trouble("rates_drift", "The tunnelling speeds up.", np.concatenate(stretches), 400)

    trace, _ = record(400, 8, 6, seed=0, system=PULSED)
    yield Trouble("pulsed", "The jumps come in bursts, on a clock.", trace, 40)

    yield Trouble("periodic", "Each level lasts a fixed time.", 5 - (time_ms % 4 > 2.5) + noise, 30)


def warnings_picture() -> Figure:
    """Draw a gallery of troubled traces, and stop if one of them does not earn its warning."""
    figure = Figure(figsize=(WIDTH_INCHES, 7.6), layout="constrained")
    for ax, trouble in zip(figure.subplots(4, 2).flat, troubles(), strict=True):
        [found] = qdot.estimate(trouble.trace, dt_s=GALLERY_DT_MS / 1000)
        raised = [finding.code for finding in found.findings if finding.severity == "warning"]
        if trouble.code not in raised:
            raise SystemExit(f"the trace for {trouble.code} gives the warnings {raised}; change the trace")
        time_ms = np.arange(round(trouble.shown_ms / GALLERY_DT_MS)) * GALLERY_DT_MS
        ax.plot(
            time_ms, trouble.trace[: len(time_ms)], color=BLUE, linewidth=0.6 if len(time_ms) < 5000 else 0.3
        )
        if trouble.truth is not None:
            ax.plot(time_ms, trouble.truth[: len(time_ms)], color="black", linewidth=0.7)
        ax.set_title(trouble.code, family="monospace", weight="bold", color=RED, pad=18)
        ax.annotate(trouble.caption, (0, 1), (0, 5), "axes fraction", "offset points", fontsize=9.5)
        ax.set(xlabel="time (ms)", ylabel="current (nA)", xlim=(0, trouble.shown_ms))
    figure.align_ylabels()
    return figure


def save(figure: Figure, path: Path) -> None:
    """Save the figure 1500 pixels wide, with a palette that keeps the file light."""
    figure.savefig(path, dpi=200, facecolor="white")
    with Image.open(path) as image:
        light = image.convert("RGB").quantize(80, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE)
    light.save(path, optimize=True)


def save_first_result() -> None:
    """Save the plot that the README's first commands draw, and its second and third rows for the README itself."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        commands = re.search(
            r"```sh\n(.*?)```", (IMAGES.parents[1] / "README.md").read_text("utf-8"), re.DOTALL
        )
        for line in commands[1].splitlines() if commands else ():
            subprocess.run([sys.executable, "-m", "qdot_lightning", *line.split()[1:]], check=True)
        with Image.open("demo.png") as image:
            image.save(IMAGES / "fit_trace.png", optimize=True)
            top, bottom = (round(share * image.height) for share in README_ROWS)
            image.crop((0, top, image.width, bottom)).save(IMAGES / "first_result.png", optimize=True)


def main() -> None:
    save_first_result()
    pictures = {"dot": dot_picture, "detector": detector_picture, "warnings": warnings_picture}
    with mpl.rc_context(STYLE):
        for name, draw in pictures.items():
            save(draw(), IMAGES / f"{name}.png")


if __name__ == "__main__":
    main()
