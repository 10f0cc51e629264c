"""This is the network of Greplova, Andersen and Mølmer, Appendix B."""

from collections.abc import Sequence

from torch import Tensor, nn

from qdot_lightning.networks.base import Network


class PaperCNN(Network):
    """The paper's network has two convolutions and a dense layer over the whole trace, so it takes one length only."""

    def __init__(self, shape: Sequence[int], n_samples: int) -> None:
        super().__init__(shape, joint=False)
        self.layers = nn.Sequential(
            nn.Conv1d(1, 16, 9, padding="same"),
            nn.ReLU(),
            nn.MaxPool1d(2),
            nn.Conv1d(16, 32, 9, padding="same"),
            nn.ReLU(),
            nn.MaxPool1d(2),
            nn.Flatten(),
            nn.Linear(32 * (n_samples // 4), 1024),
            nn.ReLU(),
            nn.Dropout(0.4),
            nn.Linear(1024, sum(shape)),
        )

    def first_filters(self) -> Tensor:
        return self.get_parameter("layers.0.weight")[:, 0]

    def forward(self, traces: Tensor) -> Tensor:
        low, high = traces.aminmax(dim=1, keepdim=True)
        return self.layers(((traces - low) / (high - low).clamp_min(1e-30))[:, None]).float()
