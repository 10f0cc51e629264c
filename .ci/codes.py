"""Write the manual's table of warnings and notes from the package's table of codes. `make codes` runs this."""

from pathlib import Path

from qdot_lightning.finding_codes import GROUPS

PAGE = Path(__file__).parents[1] / "docs/reference/codes.md"
MARK = "<!-- `make codes` writes the rest of this page. -->"


def page() -> str:
    """Return the page as it should be."""
    lines = ["| code | meaning | what to do |", "|---|---|---|"]
    for heading, group in GROUPS.items():
        lines.append(f"| | **{heading}** | |")
        for name, code in group.items():
            universal = f" *For the universal network:* {code.universal}" if code.universal else ""
            lines.append(f"| `{name}` | {code.meaning}{universal} | {code.advice} |")
    introduction = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return f"{introduction}{MARK}\n\n" + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
