"""From a config to a network."""

from qdot_lightning.data.settings import Settings
from qdot_lightning.data.sources import has_joint_classes
from qdot_lightning.networks.base import Network
from qdot_lightning.networks.paper import PaperCNN
from qdot_lightning.networks.pooled import PooledCNN


def build_network(settings: Settings) -> Network:
    options = dict(settings.config["model"])
    if options.pop("name") == "paper":
        return PaperCNN(settings.prior.shape, settings.n_samples)
    return PooledCNN(settings.prior.shape, has_joint_classes(settings.prior), **options)
