"""The page of `qdot estimate --plot FILE.html` needs no other file, and zooms from a whole trace to its samples.

Bokeh draws the axes and takes the gestures. The points lie in the page once, and page.js hands Bokeh those in view.
"""

import base64
import html
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from qdot_lightning.estimators.batches.stream import Answer
from qdot_lightning.plots.estimate import plot_fit
from qdot_lightning.plots.sheet import FIT
from qdot_lightning.plots.style import COLOURS, html_image, html_page, png_bytes
from qdot_lightning.plots.tracks import KEPT_OF_A_BLOCK, Track, lengths, track_of
from qdot_lightning.wording import option

MOST_POINTS = 10**6  # A page holds at most so many points, of up to 13 bytes each.
_MOST_POOLED = 1000  # Of a pool with more traces, so many are shown, evenly spread.


class _Section(NamedTuple):
    """A section shows one answer. Its table and its figure are HTML already."""

    table: str
    figure: str
    tracks: list[Track]


class Page:
    """A `Page` gathers answers one by one. All their traces share `MOST_POINTS`, and are thinned alike beyond that."""

    def __init__(self, most_answers: int) -> None:
        self._most_answers, self._sections = most_answers, list[_Section]()
        self._n_points, self._block = 0, 1

    def add(self, answer: Answer) -> None:
        estimate, sizes = answer.estimate, np.array(lengths(answer))
        most = _MOST_POOLED // min(answer.n_in_source, self._most_answers)
        chosen = np.linspace(0, len(sizes) - 1, min(len(sizes), most)).round().astype(int)
        self._make_room(int(sizes[chosen].sum()))
        table = estimate._table().html()
        if len(chosen) < len(estimate.traces or ()):
            table += f"<p>The page has {len(chosen)} of the {len(estimate.traces or ())} pooled traces.</p>"
        figure = plot_fit(estimate, answer.fit, answer.unit, answer.start_s) if answer.fit else None
        image = html_image(png_bytes(figure), "the figure of the estimate") if figure else ""
        self._sections.append(_Section(table, image, [track_of(answer, n, self._block) for n in chosen]))

    def _make_room(self, n_points: int) -> None:
        """Thin the tracks so far, if that is needed to take so many more points. The blocks are powers of two."""
        self._n_points += n_points
        block = 2 ** math.ceil(math.log2(KEPT_OF_A_BLOCK * self._n_points / MOST_POINTS))
        if self._n_points > MOST_POINTS and block > self._block:
            self._block = block
            for section in self._sections:
                section.tracks[:] = [track.thinned(block) for track in section.tracks]

    def html(self, title: str, n_answers: int, sweep: Figure | None) -> str:
        """Return the page. `n_answers` counts also those that were not added, and `sweep` has the rates of all."""
        from bokeh.embed import json_item
        from bokeh.resources import Resources

        tracks = [(number, track) for number, each in enumerate(self._sections) for track in each.tracks]
        choices = "".join(f"<option>{html.escape(track.name)}</option>" for _, track in tracks)
        contents = {
            "plot": json_item(_panels()),
            "tracks": [_plain(track) | {"section": number} for number, track in tracks],
            "isThinned": self._block > 1,
            "colours": COLOURS,
        }
        # No text within a script may look like a tag, or it could end the script.
        data = json.dumps(contents).replace("<", "\\u003c")

        def sections(parts: list[str]) -> str:
            return "".join(f'<div data-section="{n}" hidden>{part}</div>' for n, part in enumerate(parts))

        body = [
            f'<p {"hidden" * (len(tracks) < 2)}><label>trace <select id="trace">{choices}</select></label></p>',
            sections([each.table for each in self._sections]),
            *(f"<p><b>{html.escape(text)}</b></p>" for text in self._omissions(n_answers)),
            '<div id="plot"></div><p id="status"></p><noscript>The trace needs JavaScript.</noscript>',
            sections([each.figure for each in self._sections]),
            html_image(png_bytes(sweep), "the rates against the swept quantity") if sweep else "",
            f'<script type="application/json" id="contents">{data}</script>',
            Resources(mode="inline", components=["bokeh"], log_level="warn").render_js(),
            f"<script>{Path(__file__).with_suffix('.js').read_text(encoding='utf-8')}</script>",
        ]
        return html_page("qdot estimate", title, body)

    def _omissions(self, n_answers: int) -> list[str]:
        texts = []
        if n_answers > len(self._sections):
            texts.append(f"Only the first {len(self._sections)} of {n_answers} estimates are shown.")
        if self._block > 1:
            texts.append(
                f"This page is thinned, since it holds {MOST_POINTS:,} points and there are {self._n_points:,}. Of "
                f"each {self._block} in a row, it keeps those with the least and the greatest signal and level. To see "
                f"every sample, draw fewer traces, or a shorter stretch with {option('between_s')}."
            )
        return texts


def _plain(track: Track) -> dict[str, Any]:
    """Return a track as page.js reads it.

    The signal is stored in single precision, as each point's distance from the median over the greatest such distance.
    That keeps seven digits of the distance, whatever the offset and the unit.
    """

    def packed(values: np.ndarray, dtype: str) -> str:
        return base64.b64encode(values.astype(dtype).tobytes()).decode()

    points = track.points
    present = points.signal[~np.isnan(points.signal)]
    origin = float(np.median(present)) if len(present) else 0.0
    # A power of two changes no digit, so that counts and a digitiser's codes stay whole numbers.
    scale = math.ldexp(1.0, math.frexp(np.abs(present - origin).max(initial=0.0))[1])
    return {
        "count": len(points.indices),
        "span": track.span_s,
        "step": track.step_s,
        "times": None if track.step_s else packed(points.times_s, "<f8"),
        "signal": track.signal_label and packed((points.signal - origin) / scale, "<f4"),
        "origin": origin,
        "scale": scale,
        "levels": packed(points.levels, "i1") if track.n_levels else None,
        "nLevels": track.n_levels,
        "levelsFall": track.levels_fall,
        "signalLabel": track.signal_label,
        "timeLabel": track.time_label,
    }


def _panels() -> Any:
    """Return the empty panels of the signal and of the level. page.js finds what it fills in by their names."""
    from bokeh import models
    from bokeh.layouts import gridplot
    from bokeh.plotting import figure

    time = models.Range1d(name="time")
    for end in ("start", "end"):
        time.js_on_change(end, models.CustomJS(code="redrawSoon()"))

    def source(name: str, *columns: str) -> Any:
        return models.ColumnDataSource({column: [] for column in ("x", "y", *columns)}, name=name)

    def panel(name: str, height: int, label: str) -> Any:
        drawn = figure(name=name, height=height, x_range=time, y_range=models.Range1d(), tools="")
        wheel, drag = (
            models.WheelZoomTool(dimensions="width", maintain_focus=False),
            models.PanTool(dimensions="width"),
        )
        drawn.add_tools(drag, models.BoxZoomTool(dimensions="width"), wheel, models.ResetTool())
        drawn.toolbar.update(active_scroll=wheel, active_drag=drag)
        # Bokeh would typeset a label that is given as a string and holds $$.
        drawn.xaxis[0].update(name=f"{name} x", axis_label=models.PlainText(text=""))
        drawn.yaxis[0].update(name=f"{name} y", axis_label=models.PlainText(text=label))
        drawn.xaxis.formatter = models.CustomJSTickFormatter(code="return seconds(tick, ticks.at(-1))")
        drawn.yaxis.formatter = models.CustomJSTickFormatter(code="return tidy(tick)")
        drawn.axis.axis_label_text_font_style, drawn.grid.visible = "normal", False
        return drawn

    signal, level = panel("signal", 380, ""), panel("level", 170, "level")
    signal.line(source=source("samples"), color="#9e9e9e", line_join="bevel")
    signal.line(source=source("means"), color="#333333", line_join="bevel")
    dots = signal.scatter(source=source("dots", "colour", "text"), color="colour", size=5)
    signal.add_tools(models.HoverTool(renderers=[dots], tooltips="@text", visible=False))
    level.step(source=source("levels"), color=FIT, mode="after", line_width=1.5)
    level.yaxis.ticker = models.AdaptiveTicker(min_interval=1, num_minor_ticks=0)
    return gridplot([[signal], [level]], sizing_mode="stretch_width", toolbar_options={"logo": None})
