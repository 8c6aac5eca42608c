"""What users stored with a release opens in every later one.

Run this file to store today's objects under a new name. Never replace an older file.
"""

import sys
from pathlib import Path

import pytest
import torch
from reference import gaussian, random_graph, relative_error
from torch_geometric.data import Data

import tg_rsf
from tg_rsf import nn, transforms
from tg_rsf.loader import RSFLoader

FOLDER = Path(__file__).parent / "stored"
LOADER = {"input_nodes": [7, 2, 5], "alpha": 0.2, "batch_size": 2, "seed": 1}


def objects_to_store():
    edges, x = random_graph(12, 30), gaussian(12, 3)
    y, mask = torch.arange(12) % 3, torch.arange(12) < 5
    data = Data(x=x, y=y, train_mask=mask, edge_index=edges[0], edge_weight=edges[1])
    gaps = data.clone()
    gaps.x[6:] = torch.nan
    learned = torch.nn.Parameter(torch.tensor(0.3))
    # Only converged results can be compared across releases.
    uses = [
        (nn.RSFPropagate(alpha=learned, cached=True, dropout=0.1, tol=1e-6).eval(), (x, *edges)),
        (nn.RSFPropagate(q=x[:, 0] ** 2, tol=1e-6), (x, tg_rsf.Graph(*edges))),
        (nn.RSFLabelPropagation(mu=1.0, sigma=0.0, tol=1e-6), (y, edges[0], mask)),
        (
            nn.RSFCorrectAndSmooth(correction_alpha=0.8, smoothing_alpha=0.6, tol=1e-6),
            (x.softmax(1), y[mask], mask, edges[0]),
        ),
        (transforms.RSFPropagate(q=[0.5, 2.0], out="z", tol=1e-6), (data,)),
        (transforms.RSFLabelPropagation(alpha=0.7, tol=1e-6), (data,)),
        (transforms.RSFFeaturePropagation(tol=1e-6), (gaps,)),
        (tg_rsf.Smoother(*edges, alpha=0.2, tol=1e-6), (x,)),
        (nn.RSFPropagate(alpha=0.2, learn=True, tol=1e-6), (x, *edges)),
        (nn.RSFLabelPropagation(leave_one_out=True, balance=True, tol=1e-6), (y, edges[0], mask)),
        (
            nn.RSFHeteroPropagate(alpha=0.2, directed=False, tol=1e-6),
            ({"a": x, "b": -x}, {("a", "to", "b"): edges[0]}),
        ),
        (transforms.RSFLabelPropagation(keep_labels=True, edge_type="all"), (data,)),
        (transforms.Diffuse(hops=[1, 2]), (data,)),
        (transforms.RSFPositionalEncoding(alpha=[0.5, 0.1]), (data,)),
    ]
    # Their results are random or truncated, so that only their options can be compared.
    others = [transforms.RSFSparsify(keep=0.7, seed=1), transforms.SparseGDC(self_loop_weight=2)]
    return {
        "uses": [(item, inputs, item(*inputs), repr(item)) for item, inputs in uses],
        "others": [(item, data, repr(item)) for item in others],
        "state_dict": uses[0][0].state_dict(),
        "results": [tg_rsf.sample_forests(*edges, q=1.0), tg_rsf.estimate(x, *edges)],
        "loader": RSFLoader(data, **LOADER),
    }


@pytest.fixture(params=["format_1.bin", "format_2.bin", "format_3.bin", "format_4.bin"])
def stored(request):
    return torch.load(FOLDER / request.param, weights_only=False)


def test_layers_transforms_and_graphs_give_their_results(stored):
    for item, inputs, expected, text in stored["uses"]:
        found = item(*inputs)
        # A changed repr would make PyG call users' processed datasets stale.
        assert repr(item) == text
        expected = expected.to_dict() if isinstance(expected, Data) else expected
        is_one = torch.is_tensor(expected)
        pairs = [(found, expected)] if is_one else [(found[k], v) for k, v in expected.items()]
        assert all(relative_error(a.detach(), b.detach().double()) < 1e-4 for a, b in pairs)
    for item, data, text in stored.get("others", []):
        assert repr(item) == text
        assert item(data).num_nodes == data.num_nodes


def test_a_state_dict_loads(stored):
    layer = nn.RSFPropagate(alpha=torch.nn.Parameter(torch.tensor(0.9)))
    layer.load_state_dict(stored["state_dict"])
    assert layer.alpha.item() == pytest.approx(0.3)
    assert layer.eval_seed == stored["state_dict"]["eval_seed"]


def test_results_keep_their_fields(stored):
    forests, estimate = stored["results"]
    assert forests.root.shape == forests.parent.shape == (8, 12)
    assert estimate.value.shape == estimate.stderr.shape == (12, 3)
    assert estimate.num_forests == 4


def test_a_loader_keeps_its_options():
    old = torch.load(FOLDER / "format_3.bin", weights_only=False)["loader"]
    for found, expected in zip(old, RSFLoader(old.data, **LOADER), strict=True):
        assert torch.equal(found.n_id, expected.n_id)
        assert torch.equal(found.edge_weight, expected.edge_weight)


if __name__ == "__main__":
    with open(FOLDER / sys.argv[1], "xb") as file:
        torch.save(objects_to_store(), file)
