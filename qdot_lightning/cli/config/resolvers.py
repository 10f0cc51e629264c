"""conf/train.yaml uses these interpolations for the defaults that follow from other keys."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from qdot_lightning.data import teacher
from qdot_lightning.physics.simulator import Simulator


def register() -> None:
    OmegaConf.register_new_resolver("qdot_if", lambda flag, yes, no: yes if flag else no, replace=True)
    OmegaConf.register_new_resolver("qdot_teacher_pays", _teacher_pays, replace=True)


def _teacher_pays(*, _root_: DictConfig) -> bool:
    """Return the default of `data.teacher`, which says whether the network also learns from the exact posterior.

    It is true for the pooled network on simulated traces with soft targets, if that posterior is cheap to compute.
    """
    try:
        if _root_.model.name != "pooled" or _root_.data.store is not None or not _root_.data.soft_targets:
            return False
        config: dict[str, Any] = {
            key: OmegaConf.to_container(_root_[key], resolve=True) for key in ("system", "prior", "detector")
        }
        return teacher.is_cheap(Simulator.from_config(config | {"data": {"dt_us": 1}, "seed": 0}))
    except (AttributeError, KeyError, TypeError, ValueError):
        return False  # The check of the whole config will name the fault.
