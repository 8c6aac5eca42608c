"""Learn how to denoise an image on its grid: q, and edge weights that fall across its outlines.

Usage: python examples/learn_q.py

Each training step draws an image and its noise. The errors are for ten images held out.
"""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch_geometric import seed_everything
from torch_geometric.utils import grid, remove_self_loops

import tg_rsf

SIDE, NOISE = 48, 0.2


def noisy_image() -> tuple[Tensor, Tensor]:
    """A few flat patches, with noise and without, as a value for each pixel."""
    pixels = torch.cartesian_prod(*[torch.linspace(0, 1, SIDE)] * 2)
    clean = 2 * torch.rand(8)[torch.cdist(pixels, torch.rand(8, 2)).argmin(dim=1)]
    return clean + NOISE * torch.randn_like(clean), clean


class Denoiser(torch.nn.Module):
    """It starts as plain smoothing with q = 1. Logarithms keep q and the weights positive."""

    def __init__(self) -> None:
        super().__init__()
        self.edge_index = remove_self_loops(grid(SIDE, SIDE)[0])[0]
        self.log_q = torch.nn.Parameter(torch.zeros(()))
        self.sharpness = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor) -> Tensor:
        source, target = self.edge_index
        weight = torch.exp(-self.sharpness * (x[source] - x[target]).abs() / NOISE)
        return tg_rsf.smooth(x, self.edge_index, weight, q=self.log_q.exp())


def train(model: Denoiser, parameters: list[torch.nn.Parameter], steps: int = 50) -> None:
    optimizer = torch.optim.Adam(parameters, lr=0.1)
    for _ in range(steps):
        noisy, clean = noisy_image()
        model.zero_grad()
        F.mse_loss(model(noisy), clean).backward()
        optimizer.step()


def main() -> None:
    seed_everything(0)
    held_out = [noisy_image() for _ in range(10)]

    @torch.no_grad()
    def report(label: str, model: Denoiser) -> None:
        error = torch.stack([F.mse_loss(model(noisy), clean) for noisy, clean in held_out]).mean()
        values = f"q = {model.log_q.exp():.2f}, sharpness = {model.sharpness.item():.2f}"
        print(f"{label:22} error {error.sqrt() / NOISE:.1%} of the noise, with {values}")

    only_q, both = Denoiser(), Denoiser()
    report("fixed start", only_q)
    train(only_q, [only_q.log_q])
    report("learned q", only_q)
    train(both, [both.log_q, both.sharpness])
    report("learned q and weights", both)


if __name__ == "__main__":
    main()
