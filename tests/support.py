"""Several test files share these small configs and readers."""

import copy
import csv
import json
import socket
import sys
from functools import cache
from pathlib import Path

from qdot_lightning import compose
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.simulator import Simulator

FIXTURES = Path(__file__).parent / "fixtures"
QDOT_TRAIN = [sys.executable, "-m", "qdot_lightning", "train"]
CUSTOM = ["model=custom", "model._target_=mine.Net"]
TINY = [
    *("data.duration_us=4", "data.batch_size=7", "data.short_samples=128", "data.short_batch_size=9"),
    *("data.n_validation=11", "data.n_test=21", "trainer.max_steps=12", "trainer.validate_every=4"),
    "trainer=cpu",
]


# This network has one layer of each kind, for tests to which its size does not matter.
SMALL_NETWORK = ["model.widths=[16]", "model.dilations=[[1]]", "model.hidden=16"]
_composed = cache(compose)


def tiny(*overrides):
    """Return the overrides for a training of a second or two. Later ones replace earlier ones."""
    return list({word.partition("=")[0]: word for word in (*TINY, *overrides)}.values())


def config(*overrides):
    """Return what `compose` does. Overrides that name no file are composed only once in a process."""
    names_file = any(
        word.endswith(".yaml") or word.startswith(("init=", "data.store=")) for word in overrides
    )
    return compose(*overrides) if names_file else copy.deepcopy(_composed(*overrides))


def warning_codes(estimate):
    return [each.code for each in estimate.findings if each.severity == "warning"]


def note_codes(estimate):
    return [each.code for each in estimate.findings if each.severity == "note"]


def text_of(estimate, code):
    """Return the text of the one finding with this code, for a test of a figure or a name in it."""
    [text] = [each.text for each in estimate.findings if each.code == code]
    return text


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


def metrics(run):
    return json.loads(Path(run, "metrics.json").read_text(encoding="utf-8"))


def simulator(system="driven", seed=0, **detector):
    system = load_system(system)
    return Simulator(system, Prior.of(system), Detector.from_config(detector), seed=seed)


def weights(run):
    import torch

    return torch.load(Path(run, "checkpoints/last.ckpt"), weights_only=True)["state_dict"]


def rows(path, without=("elapsed_s",)):
    with Path(path).open(encoding="utf-8") as file:
        return [
            {key: value for key, value in row.items() if key not in without} for row in csv.DictReader(file)
        ]
