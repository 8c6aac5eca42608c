"""What the tests of the torch backend share. CPU tensors stand in for a GPU's."""

from contextlib import contextmanager
from unittest import mock

import torch
from reference import grid_edges, path_edges, random_graph

from tg_rsf._cuda.estimator import DeviceEstimator
from tg_rsf._solve.estimator import Estimator

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def serving(*device_types):
    """Send tensors of these device types, and no others, to the torch backend."""
    return mock.patch("tg_rsf._cuda.estimator.DEVICE_TYPES", frozenset(device_types))


def counting(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@contextmanager
def torch_only(device="cpu"):
    """Fail unless the torch backend does some work here, and the numba one does none."""
    with (
        serving(device),
        counting(DeviceEstimator, "apply") as ours,
        counting(Estimator, "apply") as other,
    ):
        yield
    assert ours.called
    assert not other.called


def with_gradient(function, x, grad):
    """The result, and the transposed map of `grad`."""
    x = x.clone().requires_grad_()
    out = function(x)
    return out.detach(), torch.autograd.grad(out, x, grad)[0]


def _hubs(num_leaves):
    """Two hubs that share half their leaves, whose rows are added up in pieces."""
    leaves = torch.arange(2, num_leaves + 2)
    ends = [(0, leaves), (1, leaves[::2])]
    return torch.cat([torch.stack([torch.full_like(some, hub), some]) for hub, some in ends], 1)


def _decades():
    edge_index, weight = random_graph(60, 150, directed=True)
    return edge_index, 10 ** (4 * weight - 7.5), 60


# Edges that go one way, their weights, and the number of nodes.
GRAPHS = {
    "weighted": (*random_graph(80, 200, directed=True), 80),
    "scattered": (*random_graph(90, 50, directed=True, weighted=False), 100),
    "decades": _decades(),
    "grid": (grid_edges(18), None, 324),
    "path": (path_edges(300), None, 300),
    "hubs": (_hubs(400), None, 402),
    "no edges": (torch.empty(2, 0, dtype=torch.long), None, 5),
    "one node": (torch.zeros(2, 1, dtype=torch.long), None, 1),
}
