"""conf/train.yaml uses these interpolations for the defaults that follow from other keys."""

import math
from contextlib import suppress
from typing import Any

from omegaconf import DictConfig, OmegaConf

from qdot_lightning import checks
from qdot_lightning.data import teacher
from qdot_lightning.data.time_scale import time_scale
from qdot_lightning.errors import QdotError
from qdot_lightning.physics.simulator import Simulator


def register() -> None:
    OmegaConf.register_new_resolver("qdot_if", lambda flag, yes, no: yes if flag else no, replace=True)
    OmegaConf.register_new_resolver("qdot_teacher_pays", _teacher_pays, replace=True)
    OmegaConf.register_new_resolver("qdot_time_scale", _time_scale, replace=True)
    OmegaConf.register_new_resolver("qdot_scaled", _scaled, replace=True)


def _pooled_simulator(root: DictConfig) -> Simulator | None:
    """Return the config's simulator, if the pooled network is to learn from it."""
    try:
        if root.model.name != "pooled" or root.data.store is not None or root.get("simulator") is not None:
            return None
        config: dict[str, Any] = {
            key: OmegaConf.to_container(root[key], resolve=True) for key in ("system", "prior", "detector")
        }
        return Simulator.from_config(config | {"data": {"dt_us": root.data.dt_us}, "seed": 0})
    except (AttributeError, KeyError, TypeError, ValueError):
        return None  # The check of the whole config will name the fault.


def _teacher_pays(*, _root_: DictConfig) -> bool:
    """Return the default of `data.teacher`, which says whether the network also learns from the exact posterior.

    It is true for the pooled network on simulated traces with soft targets, if that posterior is cheap to compute.
    """
    simulator = _pooled_simulator(_root_)
    return simulator is not None and bool(_root_.data.soft_targets) and teacher.is_cheap(simulator)


def _time_scale(*, _root_: DictConfig) -> float:
    """Return the default of `data.time_scale`. Weights that a run starts from fit only the scale that they had."""
    if _root_.get("init") is not None:
        from qdot_lightning.training.record import read_record  # Torch is slow to import.

        with suppress(QdotError):  # The training will name the fault, unless it is resumed and needs no file.
            return read_record(str(_root_.init)).config["data"].get("time_scale", 1)
    simulator = _pooled_simulator(_root_)
    return time_scale(simulator) if simulator else 1


def _scaled(samples: int, most: float = math.inf, *, _root_: DictConfig) -> int:
    """Stretch a number of samples by the time scale, up to `most`. The config's check will refuse a bad scale."""
    scale = OmegaConf.select(_root_, "data.time_scale", default=1)
    return max(1, round(min(samples * scale, most))) if checks.is_finite(scale) else samples
