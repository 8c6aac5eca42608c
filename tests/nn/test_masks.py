"""The edge masks of `Explainer` act as they do on PyG's layers."""

import pytest
import torch
from reference import dense_weights, gaussian, random_graph, relative_error
from torch_geometric.explain.algorithm.utils import set_masks
from torch_geometric.nn import APPNP, LabelPropagation
from torch_geometric.utils import coalesce

from tg_rsf.nn import RSFLabelPropagation, RSFPropagate

N = 20
X = gaussian(N, 3)


def masked(layer, mask, edges, apply_sigmoid=True):
    set_masks(layer, mask, edges, apply_sigmoid)
    return layer


@pytest.mark.parametrize("directed", [None, True])
@pytest.mark.parametrize("loops", [False, True])
@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_values_and_gradients_are_appnps(directed, loops, alpha):
    edges, weight = coalesce(*random_graph(N - 1, 45, seed=2, directed=bool(directed)))
    assert (edges[0] == edges[1]).any()

    def run(layer):
        mask, x = gaussian(edges.size(1)).requires_grad_(), X.clone().requires_grad_()
        out = masked(layer, mask, edges)(x, edges, weight)
        return out, torch.autograd.grad(out, (mask, x), X)

    ours = RSFPropagate(alpha=alpha, add_self_loops=loops, directed=directed, tol=1e-10)
    torch.testing.assert_close(run(ours), run(APPNP(70, alpha, add_self_loops=loops)))


def test_a_small_mask_on_every_edge_stops_the_labels():
    edges, y = coalesce(random_graph(N, 40)[0]), torch.arange(N) % 3
    mask, train = torch.full((edges.size(1),), 0.01), torch.arange(N) < 8
    theirs = masked(LabelPropagation(30, 0.9), mask, edges, False)(y, edges, train)
    layer = RSFLabelPropagation(alpha=0.9, estimator="tree", seed=0)
    plain = layer(y, edges, train)
    assert relative_error(masked(layer, mask, edges, False)(y, edges, train), theirs) < 0.01
    assert relative_error(theirs, plain) > 0.5


def test_edges_that_are_stored_once_or_repeated():
    edges, weight = random_graph(8, 30, directed=True)
    mask, x = gaussian(30), X[:8]
    total, kept = (dense_weights(edges, w, 8, True) for w in (weight, weight * mask.sigmoid()))
    share = torch.where(total > 0, kept / total, (kept / total).T).nan_to_num()
    matrix = dense_weights(edges, weight, 8)
    normalised = matrix / matrix.sum(1).outer(matrix.sum(1)).sqrt()
    expected = 0.2 * torch.linalg.solve(torch.eye(8) - 0.8 * normalised * share, x)
    layer = RSFPropagate(alpha=0.2, add_self_loops=False, directed=False, tol=1e-10)
    torch.testing.assert_close(masked(layer, mask, edges)(x, edges, weight), expected)


def test_no_edges_and_a_mask_out_of_range():
    none, pair = torch.empty(2, 0, dtype=torch.long), torch.tensor([[0, 1], [1, 0]])
    layer = RSFPropagate(alpha=0.2, tol=1e-10)
    torch.testing.assert_close(masked(layer, torch.empty(0), none)(X, none), X)
    with pytest.raises(ValueError, match="outside 0 to 1"):
        masked(layer, torch.full((2,), 9.0), pair, False)(X, pair)
