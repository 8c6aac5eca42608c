"""A result that its dtype cannot hold is an error, but a gradient may be infinite."""

import pytest
import torch
from emulated_device import DEVICE, emulated_device
from torch_geometric.data import Data
from torch_geometric.explain.algorithm.utils import set_masks
from torch_geometric.utils import to_undirected

import tg_rsf
from tg_rsf import transforms
from tg_rsf.nn import RSFHeteroPropagate, RSFPropagate

LEAVES = 2000
STAR = to_undirected(torch.stack([torch.zeros(LEAVES).long(), torch.arange(1, LEAVES + 1)]))
X = torch.full((LEAVES + 1, 1), 5000.0)


def masked(x):
    layer = RSFPropagate(alpha=0.1)
    set_masks(layer, torch.ones(STAR.size(1)), STAR, apply_sigmoid=False)
    return layer(x, STAR)


def relayed(x):
    edges = {("leaf", "to", "hub"): torch.stack([torch.arange(LEAVES), torch.zeros(LEAVES).long()])}
    return RSFHeteroPropagate(alpha=0.1, directed=False)({"leaf": x[1:]}, edges)["hub"]


def filled(x):
    transform = transforms.RSFFeaturePropagation([0], normalization="sym")
    return transform(Data(x=x, edge_index=STAR)).x


DIFFERENTIABLE = {
    "smooth": lambda x: tg_rsf.smooth(x, STAR, alpha=0.1),
    "diffuse": lambda x: tg_rsf.diffuse(x, STAR, hops=1),
}
CALLS = DIFFERENTIABLE | {
    "estimate": lambda x: tg_rsf.estimate(x, STAR, alpha=0.1).value,
    "transform": lambda x: transforms.RSFPropagate(alpha=0.1)(Data(x=x, edge_index=STAR)).x,
    "masked": masked,
    "relayed": relayed,
    "filled": filled,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_float16_raises_at_a_hub_and_the_advice_works(call):
    with pytest.raises(ValueError, match=r"'x' is in torch\.float16.*65504.*wider dtype"):
        call(X.half())
    assert 65504 < call(X).max() < torch.inf
    assert call(X.half() / 100).isfinite().all()


@pytest.mark.parametrize("call", DIFFERENTIABLE.values(), ids=DIFFERENTIABLE)
def test_a_gradient_overflows_for_the_scaler_to_see(call):
    x = torch.ones_like(X).half().requires_grad_()
    call(x).backward(X.half())
    assert x.grad[0].isinf().all()


def test_float32_raises_too():
    with pytest.raises(ValueError, match=r"'x' is in torch\.float32"):
        tg_rsf.smooth(X * 2e34, STAR, alpha=0.1)


def test_on_a_device():
    with emulated_device(), pytest.raises(ValueError, match=r"'x' is in torch\.float16"):
        tg_rsf.smooth(X.half().to(DEVICE), STAR, alpha=0.1, num_forests=4)


def test_an_infinite_fill_value_is_no_overflow():
    out = tg_rsf.interpolate(X[:2].half(), [0], STAR[:, :0], fill_value=torch.inf)
    assert out.flatten().tolist() == [5000, torch.inf]
