"""This module builds the network that a config describes."""

import numpy as np
from torch import nn

from qdot_lightning import targets
from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import has_joint_classes
from qdot_lightning.networks.base import Network
from qdot_lightning.networks.custom import CustomNetwork
from qdot_lightning.networks.paper import PaperCNN
from qdot_lightning.networks.pooled import PooledCNN
from qdot_lightning.networks.universal import UniversalCNN


def build_network(settings: Settings, module: nn.Module | None = None) -> Network:
    """Build the config's network, or wrap a user's `module` in its place. A custom model's `_target_` is imported."""
    options = dict(settings.config["model"])
    name, shape, joint = options.pop("name"), settings.prior.shape, has_joint_classes(settings.prior)
    if module is not None:
        return CustomNetwork(shape, joint, module)
    if name == "custom":
        return CustomNetwork(shape, joint, targets.instantiate(options | {"n_outputs": settings.n_outputs}))
    if name == "paper":
        return PaperCNN(shape, settings.n_samples)
    if name == "universal":
        log_candidates = [np.log(each * settings.dt_us).tolist() for each in settings.prior.candidates]
        return UniversalCNN(log_candidates, settings.parameter_roles, **options)
    if (system := settings.system) and not system.shows_levels:
        options.setdefault("scaling", "none" if system.has_clicks else "variance")
    return PooledCNN(shape, joint, time_scale=settings.time_scale, **options)
