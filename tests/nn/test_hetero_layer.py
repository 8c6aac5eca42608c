"""What `RSFHeteroPropagate` keeps between calls, and what `Explainer` does to it."""

import pickle

import pytest
import torch
from devices import counting
from reference import dense_weights, gaussian
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.explain.algorithm.utils import clear_masks, set_hetero_masks

from tg_rsf._problem.topology import Topology
from tg_rsf.nn import RSFHeteroPropagate

RATES, SHOWN = ("user", "rates", "item"), ("item", "shown.to", "user")
# No edge enters item 3, so with features on the users alone nothing reaches it.
EDGES = {
    RATES: torch.tensor([[0, 1, 2, 2, 3], [0, 0, 1, 2, 2]]),
    SHOWN: torch.tensor([[0, 1, 2, 3], [2, 3, 0, 1]]),
}
X = {"user": gaussian(4, 2), "item": gaussian(4, 2, seed=1)}
USERS = {"user": X["user"]}


def stacked(out):
    return torch.cat([out["user"], out["item"]])


@pytest.mark.parametrize("strength", [{"q": 0.5}, {"alpha": 0.2}], ids=str)
@pytest.mark.parametrize("directed", [False, True])
def test_a_cached_layer_with_relays_prepares_once_and_notices_an_edit(directed, strength):
    options = {"directed": directed, "tol": 1e-10, **strength}
    cached, plain = RSFHeteroPropagate(cached=True, **options), RSFHeteroPropagate(**options)
    edges = {relation: index.clone() for relation, index in EDGES.items()}
    with torch.inference_mode():
        cached(USERS, edges)
    with counting(Topology, "__init__") as graphs:
        found = cached({"user": X["user"].clone().requires_grad_()}, edges)
    assert graphs.call_count == 0
    stacked(found).sum().backward()
    torch.testing.assert_close(found, plain(USERS, edges))
    edges[RATES].numpy()[1, 0] = 3
    torch.testing.assert_close(cached(USERS, edges), plain(USERS, edges))


def dense_masked(masks, x, directed, q=None, alpha=None):
    """Each relation's messages times its mask, with APPNP's normalisation left as it was."""

    def matrix(weights):
        offsets = {RATES: torch.tensor([[0], [4]]), SHOWN: torch.tensor([[4], [0]])}
        return sum(dense_weights(EDGES[r] + offsets[r], weights[r], 8, directed) for r in EDGES)

    whole, kept, eye = matrix(dict.fromkeys(EDGES)), matrix(masks), torch.eye(8).double()
    given = torch.tensor([True] * 4 + ["item" in x] * 4)
    if directed and "item" not in x:
        given[7] = True
        whole, kept = (part * (torch.arange(8) != 7) for part in (whole, kept))
    features = torch.cat([x["user"], x.get("item", 0 * X["item"])])
    if alpha is None:
        system = torch.diag(q * given + kept.sum(1)) - kept
        return torch.linalg.solve(system, q * features)
    scale = (whole.sum(1) + 1).rsqrt()
    step = (1 - alpha * given.double())[:, None] * scale[:, None] * (kept + eye) * scale
    return torch.linalg.solve(eye - step, alpha * features)


@pytest.mark.parametrize("x", [X, USERS], ids=["all", "relays"])
@pytest.mark.parametrize("strength", [{"q": 0.5}, {"alpha": 0.2}], ids=str)
@pytest.mark.parametrize("directed", [False, True])
def test_masks_scale_each_relations_messages(directed, strength, x):
    layer = RSFHeteroPropagate(directed=directed, tol=1e-10, cached=True, **strength)
    before = layer(x, EDGES)
    logits = {r: gaussian(e.size(1), seed=e.size(1)).requires_grad_() for r, e in EDGES.items()}
    set_hetero_masks(layer, logits, EDGES)
    found = stacked(layer(x, EDGES))
    truth = dense_masked({r: m.sigmoid() for r, m in logits.items()}, x, directed, **strength)
    torch.testing.assert_close(found, truth)
    losses = [out.square().sum() for out in (found, truth)]
    torch.testing.assert_close(*(torch.autograd.grad(s, [*logits.values()]) for s in losses))
    clear_masks(layer)
    torch.testing.assert_close(layer(x, EDGES), before)
    assert list(layer.state_dict()) == ["eval_seed"]
    assert b"RelationMasks" not in pickle.dumps(layer)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.propagate = RSFHeteroPropagate(alpha=0.2, directed=False)

    def forward(self, x_dict, edge_index_dict):
        return self.propagate(x_dict, edge_index_dict)["user"]


def test_gnn_explainer_learns_a_mask_for_each_relation():
    config = {"mode": "regression", "task_level": "node", "return_type": "raw"}
    explainer = Explainer(Model(), GNNExplainer(epochs=3), "model", config, None, "object")
    explanation = explainer({kind: x.float() for kind, x in X.items()}, EDGES, index=0)
    assert all(explanation[relation].edge_mask.max() > 0 for relation in EDGES)
