"""This Sphinx extension typesets the equations, and generates the contents and the reference of commands and keys."""

import html
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import ziamath
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.writers.html5 import HTML5Translator

_FONT_PX = 18  # The symbols then look as large as the text beside them.
_HELP_COLUMNS = "96"  # A longer line would not fit on the page.


def typeset(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write an equation as an SVG drawing, which needs no script and no font."""
    is_inline = isinstance(node, nodes.math)
    ziamath.config.svg2, ziamath.config.precision = False, 2
    drawing = ziamath.Latex(node.astext().strip(), size=_FONT_PX, color="currentColor", inline=is_inline)
    tag = "span" if is_inline else "div"
    baseline = f' style="vertical-align: {drawing.getyofst() - 1:.1f}px"' if is_inline else ""
    svg = drawing.svg().replace("<svg", f"<svg{baseline}", 1)
    label = html.escape(node.astext())
    translator.body.append(f'<{tag} class="equation" role="math" aria-label="{label}">{svg}</{tag}>')
    raise nodes.SkipNode


class CommandHelp(SphinxDirective):
    """This directive shows what `qdot COMMAND --help` prints."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        command = [sys.executable, "-m", "qdot_lightning", self.arguments[0], "--help"]
        text = subprocess.check_output(command, env=os.environ | {"COLUMNS": _HELP_COLUMNS}, encoding="utf-8")
        return [nodes.literal_block(text, text, language="text")]


class YamlFiles(SphinxDirective):
    """This directive shows each file of the repository that matches a pattern, under its name."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        paths = sorted(self.env.srcdir.glob(self.arguments[0]))
        if not paths:
            raise self.error(f"no file matches {self.arguments[0]}")
        shown: list[nodes.Node] = []
        for path in paths:
            text = path.read_text(encoding="utf-8").removeprefix("# @package _global_\n")
            title = nodes.paragraph("", "", nodes.strong(text=path.stem))
            shown += [title, nodes.literal_block(text, text, language="yaml")]
        return shown


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Give the README the site's contents, which would be clutter in the file itself."""
    if page == app.config.root_doc:
        for caption, pages in app.config.contents.items():
            lines = ["", "```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```", ""]
            source[0] += "\n".join(lines)


def add_index(app: Sphinx, error: Exception | None) -> None:
    """Make the README's page the one that a browser opens first."""
    if error is None:
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_config_value("contents", {}, "env")
    app.add_html_math_renderer("svg", (typeset, None), (typeset, None))
    app.add_directive("command-help", CommandHelp)
    app.add_directive("yaml-files", YamlFiles)
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
    return {"parallel_read_safe": True}
