"""Write the manual's tables of warnings and notes from the package's table of codes. `make codes` runs this."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from qdot_lightning.finding_codes import CODES, GROUPS

DOCS = Path(__file__).parents[1] / "docs"
BEGIN, END = "<!-- `make codes` writes from here. -->", "<!-- `make codes` writes up to here. -->"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def all_codes() -> str:
    sections = []
    for heading, group in GROUPS.items():
        columns = 3 if any(code.advice for code in group.values()) else 2
        rows = [(f"`{name}`", code.meaning, code.advice)[:columns] for name, code in group.items()]
        sections.append(f"## {heading}\n\n" + table(("code", "meaning", "what to do")[:columns], rows))
    return "\n\n".join(sections)


def universal_codes() -> str:
    return table(
        ("warning", "when"), [(f"`{name}`", code.universal) for name, code in CODES.items() if code.universal]
    )


def pages() -> dict[Path, str]:
    """Return each page as it should be."""
    written = {}
    for name, tables in (("codes.md", all_codes()), ("universal.md", universal_codes())):
        before, _, after = re.split(
            f"({re.escape(BEGIN)}.*{re.escape(END)})", read(DOCS / name), flags=re.DOTALL
        )
        written[DOCS / name] = f"{before}{BEGIN}\n\n{tables}\n\n{END}{after}"
    return written


def read(page: Path) -> str:
    return page.read_text(encoding="utf-8")


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
