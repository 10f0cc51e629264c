"""`inspect` says what a file or a run directory holds."""

import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.files import PRETRAINED
from qdot_lightning.io.readers import describe_file
from qdot_lightning.io.readers.formats.table import is_database_in_use
from qdot_lightning.physics.presets import is_yaml
from qdot_lightning.targets import Allow
from qdot_lightning.training import rundir
from qdot_lightning.wording import option


def _is_checkpoint(path: Path) -> bool:
    if path.suffix.lower() in (".ckpt", ".pt", ".pth") or (
        not path.exists() and (PRETRAINED / f"{path}.ckpt").is_file()
    ):
        return True
    # Opening a database would drop the locks that a measurement in this process holds on it.
    if path.is_file() and not is_database_in_use(path) and zipfile.is_zipfile(path):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return any(name.endswith("/data.pkl") for name in archive.namelist())
    return False


def inspect(
    source: str | Path,
    *,
    allow: Allow = None,
    dtype: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    run: int | str | None = None,
) -> dict[str, Any]:
    """Describe what a trace file, a data set, a checkpoint or a run directory holds.

    Args:
        source: Its path, or a pretrained network's name.
        allow: The classes that a checkpoint may import. A custom network is built, and so checked, only then.
        dtype: For raw binary, the NumPy type of a sample, such as "int16" or ">f4".
        time_column: The column or array that holds the times, by name or by its number from 1.
        time_unit: The unit of those times, such as "ms".
        run: The run of a QCoDeS database, by its id, GUID or name.

    Returns:
        The result is plain data, whose `kind` is "traces", "dataset", "checkpoint" or "run". The first two give
            `n_traces`, `n_samples`, `dt_s` in seconds, `channels` and `notes`, and the others `config` and `step`.

    Examples:
        >>> import qdot_lightning as qdot
        >>> facts = qdot.inspect("markovian")
        >>> facts["kind"], facts["trained_durations_us"]
        ('checkpoint', [10.24, 500.0])
    """
    path = checks.path("source", source)
    if is_yaml(path) and path.is_file():
        raise QdotError(
            f"{path} is a config and holds no traces; give it as {option('system')} or {option('detector')}"
        )
    if (path / rundir.CONFIG).is_file():
        trained = rundir.read_run(path)
        step = trained.history[-1]["step"] if trained.history else 0
        return {"kind": "run", "step": step, "metrics": trained.metrics, "config": trained.config}
    if _is_checkpoint(path):
        # This is imported only here, since torch takes seconds to import.
        from qdot_lightning.training.checkpoint import describe_checkpoint

        return describe_checkpoint(source, allow)
    return describe_file(source, dtype=dtype, time_column=time_column, time_unit=time_unit, run=run)
