"""Tiny graphs take dense products, and give what larger ones would."""

from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_weights, gaussian, random_graph
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import SIGN
from torch_geometric.utils import coalesce

from tg_rsf import diffuse
from tg_rsf._jobs.diffusion import autograd
from tg_rsf.transforms import Diffuse


@settings(max_examples=60, derandomize=True)
@given(
    size=st.integers(1, 40),
    count=st.integers(0, 60),
    directed=st.booleans(),
    loops=st.booleans(),
    power=st.sampled_from([None, 1, 12]),
    hops=st.lists(st.integers(0, 7), min_size=1, max_size=4),
)
def test_it_is_the_power_of_the_normalised_adjacency(size, count, directed, loops, power, hops):
    edge_index, weight = random_graph(size, count, count, directed=True)
    weight, x = power and weight**power, gaussian(size, 3)
    matrix = dense_weights(edge_index, weight, size, directed)
    matrix = matrix + loops * torch.diag(matrix.diagonal() == 0)
    scale = matrix.sum(1).rsqrt().nan_to_num(posinf=0)
    with mock.patch.object(autograd, "Diffusion", side_effect=AssertionError("sparse products")):
        found = diffuse(x, edge_index, weight, hops=hops, add_self_loops=loops, directed=directed)
    for k, values in zip(hops, found, strict=True):
        torch.testing.assert_close(values, (scale[:, None] * matrix * scale).matrix_power(k) @ x)
    assert len({values.data_ptr() for values in [x, *found]}) == len(found) + 1


def test_derivatives_on_a_directed_graph():
    edges, x = random_graph(8, 14, directed=True), gaussian(8, 2).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: tuple(diffuse(x, *edges, hops=[2, 1], directed=True)), x, check_forward_ad=True
    )


@pytest.mark.parametrize("batched", [False, True])
def test_molecules_get_the_values_of_sign(batched):
    graphs = [
        Data(gaussian(n, 7, seed=n).float(), coalesce(random_graph(n, n, n, weighted=False)[0]))
        for n in range(10, 30)
    ]
    ours = Diffuse(hops=[1, 2], add_self_loops=False)
    found = ours(Batch.from_data_list(graphs)).to_data_list() if batched else map(ours, graphs)
    for data, expected in zip(found, map(SIGN(2), graphs), strict=True):
        torch.testing.assert_close((data.x1, data.x2), (expected.x1, expected.x2))
