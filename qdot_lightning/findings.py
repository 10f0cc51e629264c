"""Findings are what an estimate says beside its numbers. The phrases that several methods share are here too."""

from dataclasses import dataclass

from qdot_lightning.finding_codes import CODES

FEW_CYCLES = 10  # So few tunnelling cycles leave a rate open by a factor of about 2 either way.
MIN_DWELL_BLOCKS = 3.0  # If a mean dwell lasts fewer blocks than this, a quarter of the dwells go unseen.
NUMBERS = {2: "two", 3: "three", 4: "four", 5: "five", 6: "six", 7: "seven", 8: "eight"}


@dataclass(frozen=True)
class Finding:
    """A "warning" is a reason not to trust the numbers, and a "note" says how the trace was read or treated."""

    code: str
    severity: str
    text: str

    @classmethod
    def of(cls, code: str, text: str) -> "Finding":
        """Make a finding with the severity that the table of codes gives. `text` names options by `wording.option`."""
        return cls(code, CODES[code].severity, text)


def level_names(n_levels: int) -> list[str]:
    """Return what messages and plots call each level."""
    return ["empty", "occupied"] if n_levels == 2 else [f"level {level}" for level in range(n_levels)]


def further_level(n_levels: int) -> str:
    """Return what messages call a level beyond the `n_levels` that were fitted."""
    return "a third level" if n_levels == 2 else "a further level"


def more_levels_than_two(subject: str, n_levels: int, gap: int) -> Finding:
    """Warn that gamma_in and gamma_out count only the jumps between the levels `gap` − 1 and `gap`."""
    what = "a third level" if n_levels == 3 else f"{NUMBERS[n_levels]} levels"
    return Finding.of(
        "more_levels",
        f"the {subject} has {what}, so read the rates between the levels; gamma_in and gamma_out only count the "
        f"jumps across the widest gap, between levels {gap - 1} and {gap}",
    )
