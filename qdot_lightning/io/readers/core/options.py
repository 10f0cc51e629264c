"""The options are what the user says about a file, where the file does not say it."""

from dataclasses import dataclass

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.core.labels import Label, find_label
from qdot_lightning.units import seconds_per
from qdot_lightning.wording import option


@dataclass(frozen=True)
class Options:
    """The first six `Options` are the arguments of `estimate` that have the same names.

    `shots` says that a bare 2-D array holds one trace a row, however short the rows are. `preview` says that the start
    of the file will do, in a format that has to be parsed from end to end. `events` says that the numbers are
    times or delays, so that no column is set aside as another's clock.
    """

    dt_s: float | None = None
    channel: str | None = None
    dtype: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    run: int | str | None = None
    shots: bool = False
    preview: bool = False
    events: bool = False

    def __post_init__(self) -> None:
        if "column" in (self.channel or "").lower():  # Whoever asks for "column 2" has a table.
            vars(self)["shots"] = False
        if self.time_unit is not None and (seconds_per(self.time_unit) is None or self.time_unit[0] == "M"):
            raise QdotError(
                f"cannot have times in {self.time_unit!r}; give {option('time_unit')} as ns, us, ms or s"
            )

    def names_time(self, label: Label, position: int | None = None) -> bool:
        """Return whether `time_column` means this array, or the column of a table at `position`, counting from 0."""
        if self.time_column is None:
            return False
        wanted = str(self.time_column).strip()
        if wanted.isdigit() and position is not None:
            return int(wanted) == position + 1
        return find_label([label], wanted) is not None
