from pathlib import Path

import pytest

from qdot_lightning import QdotError
from qdot_lightning.cli.config import sweeps
from qdot_lightning.cli.config.overrides import Command
from qdot_lightning.files import write_yaml
from qdot_lightning.wording import as_command


def test_the_classes_that_a_sweep_needs_are_named_as_flags_or_as_one_argument():
    overrides = ["++model._target_=a.Net", "++callbacks.b._target_=a.Hook"]
    write_yaml(Path(sweeps.RECORD), {"format_version": 2, "overrides": overrides})
    with pytest.raises(QdotError, match=r"add allow=\['a.Net', 'a.Hook'\]$"):
        sweeps.resumed(Path(), Command("train", []), [])
    with as_command(), pytest.raises(QdotError, match=r"add --allow a.Net --allow a.Hook$"):
        sweeps.resumed(Path(), Command("train", []), [])
