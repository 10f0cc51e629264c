"""This module turns the answers of `qdot estimate` into the table or JSON, the progress bar, the CSV and the plots."""

import io
import json
import pickle
import sys
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from tqdm import tqdm

from qdot_lightning.errors import QdotError, import_extra, print_error
from qdot_lightning.estimators.api import Request
from qdot_lightning.estimators.batches.stream import Answer
from qdot_lightning.estimators.outputs.base import Output, require_apart
from qdot_lightning.estimators.outputs.columns import Columns
from qdot_lightning.files import atomic_write, csv_bytes, require_new, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_MAX_PLOTS = 20  # The traces beyond this number get no figure of their own.
_QUIET_S = 1.0  # The progress bar appears after this many seconds.


def report_estimates(
    files: Sequence[str], request: Request, *, as_json: bool, csv: str | None = None, plot: str | None = None
) -> int:
    """Print each answer as it comes, and save the files after the last. Return status 2 if any file was bad."""
    require_apart([csv, plot, request.states, request.dwells], files)
    outputs: list[Rows | Plots] = [Rows(csv, request.overwrite)] if csv else []
    if plot:
        kind = PageFile if Path(plot).suffix.lower() == ".html" else ImageFiles
        outputs.append(kind(plot, request.overwrite, files))
    printer, status = Printer(len(files), as_json), 0
    with ExitStack() as stack:
        for output in outputs:
            stack.enter_context(closing(output)).open()
        answers = stack.enter_context(closing(request.answers(files, _MAX_PLOTS if plot else 0)))
        try:
            for answer in answers:
                printer.show(answer)
                if isinstance(answer, QdotError):
                    status = 2
                    continue
                for output in outputs:
                    output.add(answer)
        finally:
            printer.close()
        for output in outputs if printer.n_answers else ():
            output.save()
    return status


class Printer:
    """A `Printer` writes answers to stdout and errors to stderr. A terminal shows a progress bar beneath them."""

    def __init__(self, n_files: int, as_json: bool) -> None:
        self._n_files, self._as_json, self.n_answers, self._n_begun = n_files, as_json, 0, 0
        self._bar = tqdm(unit="trace", delay=_QUIET_S, leave=False, disable=None)
        self._n_known = 0  # The files that have been begun hold this many traces.

    def show(self, answer: Answer | QdotError) -> None:
        is_error = isinstance(answer, QdotError)
        shown = not self._bar.disable and self._bar.format_dict["elapsed"] >= _QUIET_S
        if hidden := shown and (is_error or sys.stdout.isatty()):
            self._bar.clear()
        if isinstance(answer, QdotError):
            self._n_begun += 1
            print_error(answer)
        else:
            self._print(answer)
            self._count(answer)
        if hidden:
            self._bar.refresh()

    def _print(self, answer: Answer) -> None:
        if self._as_json:
            record = _json_lines(answer.estimate.to_dict())
            print(f"{',' if self.n_answers else '['}\n  {record}", end="", flush=True)
        else:
            print(answer.estimate, flush=True)
        self.n_answers += 1

    def _count(self, answer: Answer) -> None:
        """Advance the progress bar, and with each new file revise its guess at the number of traces."""
        if answer.estimate.index == 0:  # The files still to come are taken to be as long as those so far.
            self._n_begun, self._n_known = self._n_begun + 1, self._n_known + answer.n_in_source
            self._bar.total = max(self._n_known, self._n_known * self._n_files // self._n_begun)
        self._bar.update()

    def close(self) -> None:
        """Remove the progress bar and close the JSON list, so that it is valid even if the work was cut short."""
        self._bar.close()
        if self._as_json and (self.n_answers or self._n_begun > 1):
            print("\n]" if self.n_answers else "[]")


def _json_lines(value: Any, depth: int = 1) -> str:
    """Return a record as JSON, with a line for each key and for each parameter.

    `json.dumps(indent=...)` would leave the compiled encoder unused.
    """
    if depth > 2 or not (value and isinstance(value, dict)):
        return json.dumps(value)
    margin = "\n" + "  " * depth
    items = (f"{margin}  {json.dumps(key)}: {_json_lines(each, depth + 1)}" for key, each in value.items())
    return f"{{{','.join(items)}{margin}}}"


class Rows(Output):
    """`Rows` writes the CSV file. It holds the rows back, since the columns are not known before the last answer."""

    def __init__(self, path: str, overwrite: bool) -> None:
        super().__init__(path, overwrite)
        self._columns = Columns()

    def add(self, answer: Answer) -> None:
        self._gather(pickle.dumps(self._columns.add(answer.estimate)))

    def _save(self, spool: IO[bytes]) -> None:
        with atomic_write(self.path) as file:
            file.write(csv_bytes([self._columns.names]))
            for cells in _unpickled(spool):
                file.write(csv_bytes([self._columns.row(cells)]))


class Plots(Output):
    """`Plots` draws each of the first answers, and the rates of all against any swept quantity."""

    def __init__(self, path: str, overwrite: bool, inputs: Sequence[str]) -> None:
        from qdot_lightning.plots.swept import SweptPlot

        super().__init__(path, overwrite)
        self._inputs, self._swept, self._count = inputs, SweptPlot(), 0

    def add(self, answer: Answer) -> None:
        self._swept.add(answer.estimate)
        if self._count < _MAX_PLOTS:
            self._draw(answer)
        self._count += 1

    @abstractmethod
    def _draw(self, answer: Answer) -> None: ...

    def save(self) -> None:
        super().save()
        if self._count > _MAX_PLOTS:
            print(f"note: only the first {_MAX_PLOTS} of {self._count} traces are drawn", file=sys.stderr)


class PageFile(Plots):
    """A `PageFile` holds all the plots, and the traces to zoom into."""

    def __init__(self, path: str, overwrite: bool, inputs: Sequence[str]) -> None:
        import_extra("bokeh.plotting", "html", f"--plot {path}")
        from qdot_lightning.plots.page import Page

        super().__init__(path, overwrite, inputs)
        self._page = Page(_MAX_PLOTS)

    def _draw(self, answer: Answer) -> None:
        self._page.add(answer)

    def _save(self, spool: IO[bytes]) -> None:
        sweep = self._swept.figure() if self._swept else None
        write_text(self.path, self._page.html(self._inputs[0], self._count, sweep))


class ImageFiles(Plots):
    """`ImageFiles` are one for each plot. Those after the first have their number, or "sweep", in their names."""

    def __init__(self, path: str, overwrite: bool, inputs: Sequence[str]) -> None:
        super().__init__(path, overwrite, inputs)
        self._format = self.path.suffix[1:].lower()
        if self._format not in _IMAGE_FORMATS:
            raise QdotError(f"{path} must end in one of .{', .'.join(_IMAGE_FORMATS)}, .html")

    def _draw(self, answer: Answer) -> None:
        from qdot_lightning.plots.estimate import plot_fit

        if answer.fit:
            figure = plot_fit(answer.estimate, answer.fit, answer.unit, answer.start_s)
            self._keep(figure, f"-{self._count}" if self._count else "")

    def _keep(self, figure: "Figure", suffix: str) -> None:
        from qdot_lightning.plots.style import DPI

        image = io.BytesIO()
        figure.savefig(image, format=self._format, dpi=DPI)
        self._gather(pickle.dumps((self.path.with_stem(self.path.stem + suffix), image.getvalue())))

    def save(self) -> None:
        if self._swept:
            self._keep(self._swept.figure(), "-sweep")
        super().save()

    def _save(self, spool: IO[bytes]) -> None:
        images: dict[Path, bytes] = dict(_unpickled(spool))
        require_apart(images, self._inputs)
        for path in images:
            require_new(path, self._overwrite)
        for path, image in images.items():
            with atomic_write(path) as file:
                file.write(image)
        if len(names := [path.name for path in images]) > 1:
            listed = names if len(names) <= 4 else [*names[:2], "...", *names[-2:]]
            print(f"note: the figures are {', '.join(listed)}", file=sys.stderr)


def _unpickled(spool: IO[bytes]) -> Iterator[Any]:
    """Yield the objects in `spool`. That is safe, since this process itself wrote them to its own nameless file."""
    while True:
        try:
            yield pickle.load(spool)
        except EOFError:
            return
