"""Bad input gets an error that names the argument, the first bad value and the way out."""

import pytest
import scipy.sparse
import torch
from reference import path_edges

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation, RSFPropagate

NAN, INF = float("nan"), float("inf")
EDGES = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
X = torch.ones(3, 2)
Y = torch.tensor([0, 1, 0])


def t(*values):
    return torch.tensor(values)


BAD_GRAPHS = [
    ((t([0, -1], [1, 0]),), r"'edge_index' holds the negative id -1 at \[0, 1\]\. Number"),
    ((t([0, 1, 1], [1.5, 0, 1]),), r"'edge_index' holds 1\.5 at \[1, 0\]\. Node ids are whole"),
    ((t([0, NAN, 1], [1, 0, 1]),), r"'edge_index' holds nan at \[0, 1\]"),
    ((t([0, 3], [3, 0]),), r"'edge_index' holds the id 3 at \[0, 1\], but there are only 3 nodes"),
    ((t([0], [2**32]),), r"'edge_index' holds the id 4294967296"),
    ((EDGES.T,), r"'edge_index' has shape \[4, 2\].*Transpose"),
    ((torch.eye(4),), r"'edge_index' is a 4 x 4 matrix, but there are 3 nodes"),
    ((torch.eye(3), torch.ones(3)), r"'edge_weight' is given beside a dense matrix"),
    ((torch.ones(1, 3, 3),), r"'edge_index' has shape \[1, 3, 3\].*dense_to_sparse"),
    ((t([1, 0.5], [0.5, 1]),), r"2 x 2 array of torch\.float32.*as integers.*coo_array"),
    ((t([0.0, 1], [1, 0]).numpy(),), r"2 x 2 array of torch\.float32"),
    ((torch.eye(2).bool(),), r"2 x 2 array of torch\.bool"),
    (([(0, 1), (2, 0)],), r"two tuples of two.*\[\[0, 2\], \[1, 0\]\] means 0 -> 1 and 2 -> 0"),
    ((-torch.eye(3),), r"'edge_weight' holds -1\.0"),
    ((EDGES.bool(),), r"'edge_index' holds booleans"),
    ((None,), r"'edge_index' is a NoneType.*Pass a tensor"),
    ((scipy.sparse.eye(3, 4),), r"'edge_index' is a sparse matrix of shape \[3, 4\].*square"),
    ((scipy.sparse.eye(4),), r"'edge_index' is a 4 x 4 matrix, but there are 3 nodes"),
    ((scipy.sparse.eye(3), torch.ones(3)), r"'edge_weight' is given beside a sparse matrix"),
    ((EDGES, torch.ones(3)), r"'edge_weight' has 3 entries, but 'edge_index' has 4"),
    ((EDGES, torch.ones(4, 2)), r"'edge_weight' has shape \[4, 2\].*Pick one column"),
    ((EDGES, t(1, 1, -2.0, -3)), r"'edge_weight' holds -2\.0 at \[2\].*clamp"),
    ((EDGES, t(1, NAN, 1, 1)), r"'edge_weight' holds nan at \[1\]"),
    ((EDGES, t(INF, INF, 1, 1)), r"'edge_weight' holds inf at \[0\]"),
    ((EDGES, t(1j, 1, 1, 1)), r"'edge_weight' is complex"),
    ((path_edges(3),), r"2 edges go one way.*0 pairs.*0 -> 1.*directed=False.*directed=True"),
    ((EDGES, t(1, 1, 1, 1.01)), r"0 edges go one way only, and 1 pairs have unequal"),
    ((EDGES, t(1, 1, 1, 0.0)), r"1 edges go one way only"),
    ((tg_rsf.Graph(EDGES), torch.ones(4)), r"'edge_weight' is given beside a Graph"),
    ((tg_rsf.Graph(EDGES, num_nodes=5),), r"Graph of 5 nodes.*num_nodes=3"),
]

ENTRY_POINTS = {
    "smooth": lambda *graph: tg_rsf.smooth(X, *graph),
    "exact": lambda *graph: tg_rsf.exact(X, *graph),
    "Graph": lambda *graph: tg_rsf.Graph(*graph, num_nodes=3),
    "sample_forests": lambda *graph: tg_rsf.sample_forests(*graph, q=1, num_nodes=3),
    "layer": lambda *graph: RSFPropagate(cached=True)(X, *graph),
    "labels": lambda edges, *weight: RSFLabelPropagation()(Y, edges, None, *weight),
    "predict": lambda edges, *weight: RSFLabelPropagation().predict(Y, edges, None, *weight),
}


@pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_bad_graphs(call):
    for graph, message in BAD_GRAPHS:
        with pytest.raises((ValueError, TypeError), match=message):
            call(*graph)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": 1, "alpha": 0.1}, r"Both 'q' and 'alpha'.*pass one"),
        ({"q": 0}, r"'q' is 0\. Pass a number above"),
        ({"q": -1.0}, r"'q' is -1\.0"),
        ({"q": NAN}, r"'q' is nan"),
        ({"q": INF}, r"'q' is inf"),
        ({"q": "1"}, r"'q' is '1'"),
        ({"q": True}, r"'q' is True"),
        ({"alpha": 0}, r"'alpha' is 0\. Pass a number above 0 and at most 1"),
        ({"alpha": 1.01}, r"'alpha' is 1\.01"),
        ({"alpha": t(0.1, 0.2, 0.3)}, r"'alpha' has shape \[3\].*use 'q'"),
        ({"num_forests": 0}, r"'num_forests' is 0\. Pass an integer from 1"),
        ({"num_forests": 2.5}, r"'num_forests' is 2\.5"),
        ({"num_forests": 10**12}, r"'num_forests' is 1000000000000"),
        ({"steps": -1}, r"'steps' is -1"),
        ({"estimator": "mean"}, r"'estimator' is 'mean'\. Pass 'tree', 'root'"),
        ({"estimator": "tree", "directed": True}, r"biased on a directed graph.*'root'"),
        ({"tol": 0}, r"'tol' is 0"),
        ({"directed": "yes"}, r"'directed' is 'yes'\. Pass True or False"),
        ({"add_self_loops": None}, r"'add_self_loops' is None"),
        ({"seed": -1}, r"'seed' is -1"),
        ({"seed": 0.5}, r"'seed' is 0\.5"),
    ],
)
def test_bad_options_fail_in_functions_and_constructors(options, message):
    for call in (
        lambda: tg_rsf.smooth(X, EDGES, **options),
        lambda: RSFPropagate(**options),
        lambda: tg_rsf.transforms.RSFPropagate(**options),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (t([1, 2], [3, NAN], [NAN, 0]), {}, r"'x' holds nan at \[1, 1\].*interpolate"),
        (t(1, -INF, 2).half(), {}, r"'x' holds -inf at \[1\]"),
        (torch.full((3,), 1e300, dtype=torch.float64), {}, r"'x' holds 1e\+300.*rescale"),
        (torch.tensor(1.0), {}, r"'x' is a single number"),
        (X * 1j, {}, r"'x' is complex"),
        (X, {"q": t(1, -0.5, 1)}, r"'q' holds -0\.5 at \[1\]"),
        (X, {"q": t(1, 1, NAN)}, r"'q' holds nan at \[2\]"),
        (X, {"q": t(1.0, 1)}, r"'q' has shape \[2\], but there are 3 nodes"),
        (X, {"alpha": torch.tensor(1.5)}, r"'alpha' is 1\.5.*learn=True"),
        (torch.ones(4), {"q": t(1.0, 0, 0, 0)}, r"'q' is zero at node 3.*Make q positive"),
    ],
)
@pytest.mark.parametrize("function", [tg_rsf.smooth, tg_rsf.exact])
def test_bad_values(function, x, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(x, EDGES, **options)


def test_on_a_directed_graph_q_must_be_upstream():
    assert tg_rsf.smooth(X, path_edges(3), q=t(1.0, 0, 0), directed=True).allclose(X)
    with pytest.raises(ValueError, match=r"'q' is zero at node 0 .*\(2 such nodes\)"):
        tg_rsf.smooth(X, path_edges(3), q=t(0, 0, 1.0), directed=True)


def test_what_contradicts_a_snapshot():
    learned = torch.ones(4, requires_grad=True)
    with pytest.raises(ValueError, match=r"'edge_weight' requires grad, but a Graph.*Detach"):
        tg_rsf.Graph(EDGES, learned)
    with pytest.raises(ValueError, match=r"'edge_weight' requires grad.*cached=False"):
        RSFPropagate(cached=True)(X, EDGES, learned)
    with pytest.raises(ValueError, match=r"'directed' is True, but the Graph has directed=False"):
        tg_rsf.smooth(X, tg_rsf.Graph(EDGES), directed=True)
    with pytest.raises(ValueError, match="biased on a directed graph"):
        tg_rsf.smooth(X, tg_rsf.Graph(EDGES, directed=True), estimator="tree")


@pytest.mark.parametrize(
    ("y", "mask", "message"),
    [
        (Y, t(1, 0, 1), r"'mask' holds only 0 and 1.*mask != 0"),
        (Y, t(1, 0, 1).byte(), r"'mask' holds only 0 and 1"),
        (Y, torch.ones(3, 10, dtype=torch.bool), r"'mask' has shape \[3, 10\].*mask\[:, 0\]"),
        (Y, t(0, 5), r"'mask' holds the id 5 at \[1\]"),
        (Y, t(-1), r"'mask' holds the negative id -1"),
        (Y, t(True, False, True, False), r"'y' has 3 rows, but there are 4 nodes, 2 of them"),
        (t(0, 1), t(2, 2), r"'mask' repeats a node"),
        (t(0, -2, 1), None, r"'y' holds -2 at \[1\].*-1 or NaN"),
        (t(0, 0.5, 1), None, r"'y' holds 0\.5 at \[1\].*Soft labels"),
        (t(0, INF, 1), None, r"'y' holds the class inf"),
        (t([0, 1], [0.5, -0.5], [1, 0]), None, r"'y' holds -0\.5 at \[1, 1\]"),
        (t([0, 1], [0, INF], [1, 0]), None, r"'y' holds inf at \[1, 1\]"),
        (torch.ones(3, 2, 2), None, r"'y' has shape \[3, 2, 2\]"),
    ],
)
def test_bad_labels(y, mask, message):
    with pytest.raises(ValueError, match=message):
        RSFLabelPropagation()(y, EDGES, mask)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0.9, "mu": 1}, r"Both 'alpha' and 'mu'"),
        ({"alpha": 1}, r"'alpha' is 1\."),
        ({"mu": 0}, r"'mu' is 0\."),
        ({"sigma": 1.5}, r"'sigma' is 1\.5"),
        ({"num_classes": 10**9}, r"'num_classes' is 1000000000"),
        ({"num_classes": 1}, r"'y' holds the class 1 at \[1\], but the limit is 1 "),
    ],
)
def test_bad_label_options(options, message):
    with pytest.raises(ValueError, match=message):
        RSFLabelPropagation(**options)(Y, EDGES)
