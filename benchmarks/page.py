"""How large is the page of `qdot estimate --plot FILE.html`, and how soon does Chromium show it and follow a zoom?

python benchmarks/page.py [--samples 1000000] [--repeats 5]

Each time is the median of the repeats, each in a fresh tab. It ends with the frame after the trace was drawn.
"""

import argparse
import contextlib
import io
import shutil
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from playwright.sync_api import sync_playwright

from qdot_lightning.cli.main import main as qdot

DT_S = 1e-6
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
PAINTED = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(() => setTimeout(done))))"


def make_page(folder: Path, n_samples: int, is_even: bool) -> Path:
    """Fit a telegraph signal in white noise, in double precision, and return its page."""
    rng = np.random.default_rng(0)
    signal = np.cumsum(rng.random(n_samples) < 0.005) % 2 + rng.normal(0, 0.25, n_samples)
    steps = np.ones(n_samples) if is_even else rng.uniform(0.7, 1.3, n_samples)
    np.savez(folder / "trace.npz", signal=signal, time_s=np.cumsum(steps) * DT_S)
    page, words = folder / "page.html", ["--system", "telegraph", "--overwrite"]
    with contextlib.redirect_stdout(io.StringIO()):
        assert qdot(["estimate", str(folder / "trace.npz"), *words, "--plot", str(page)]) == 0
    return page


def timed(browser: Any, page: Path) -> tuple[float, float]:
    """Return the seconds to open the page, and those to follow the first turn of the mouse's wheel."""
    with contextlib.closing(browser.new_page(viewport={"width": 1280, "height": 1000})) as tab:
        start = time.perf_counter()
        tab.goto(page.as_uri())
        tab.wait_for_function("document.getElementById('status').textContent && Bokeh.documents[0].is_idle")
        tab.evaluate(PAINTED)
        open_s, whole = time.perf_counter() - start, tab.inner_text("#status")
        tab.mouse.move(640, tab.locator("#plot").bounding_box()["y"] + 100)
        start = time.perf_counter()
        tab.mouse.wheel(0, -300)
        tab.wait_for_function("(whole) => document.getElementById('status').textContent != whole", arg=whole)
        tab.evaluate(PAINTED)
        return open_s, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    cases = [(options.samples // 100, True), (options.samples, True), (options.samples, False)]
    print(f"{'samples':>10}  {'steps':<8}{'size (MB)':>10}{'opens (s)':>11}{'zooms (s)':>11}")
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        for n_samples, is_even in [*cases, (10 * options.samples, True)]:
            page = make_page(Path(folder), n_samples, is_even)
            times_s = zip(*(timed(browser, page) for _ in range(options.repeats)), strict=True)
            open_s, zoom_s = map(statistics.median, times_s)
            steps, size_mb = "even" if is_even else "uneven", page.stat().st_size / 1e6
            print(f"{n_samples:>10}  {steps:<8}{size_mb:>10.1f}{open_s:>11.2f}{zoom_s:>11.2f}", flush=True)


if __name__ == "__main__":
    main()
