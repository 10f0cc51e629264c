import torch

from qdot_lightning.training.optimizer import MuonAdam


def test_it_follows_torchs_muon_for_matrices_and_adam_for_the_rest():
    torch.manual_seed(0)
    ours = [torch.zeros(shape, requires_grad=True) for shape in ((16, 40), (48, 20), (5,))]
    theirs = [torch.zeros_like(weight, requires_grad=True) for weight in ours]
    matrices = {"params": ours[:2], "orthogonal": True, "betas": (0.95, 0), "weight_decay": 0.5}
    optimizers = [
        MuonAdam([matrices, {"params": ours[2:]}], lr=0.1),
        torch.optim.Muon(theirs[:2], lr=0.1, weight_decay=0.5),
        torch.optim.Adam(theirs[2:], lr=0.1),
    ]
    for _ in range(4):
        for a, b in zip(ours, theirs, strict=True):
            a.grad = torch.randn_like(a)
            b.grad = a.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    for a, b in zip(ours, theirs, strict=True):
        assert (a - b).norm() < 0.03 * b.norm()  # torch's works in bfloat16
