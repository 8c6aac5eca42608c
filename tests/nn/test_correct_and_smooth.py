"""`RSFCorrectAndSmooth` against PyG's, run until it has converged."""

import pickle
from functools import partial

import pytest
import torch
from reference import assert_unbiased, dense_weights, gaussian, random_graph, relative_error
from sklearn.linear_model import LogisticRegression
from torch_geometric.nn import CorrectAndSmooth
from torch_geometric.nn.conv.gcn_conv import gcn_norm

import tg_rsf
from tg_rsf.nn import RSFCorrectAndSmooth

N = 30
# Mild enough that PyG's clamps have nothing to do.
SOFT = (0.3 * gaussian(N, 4)).softmax(dim=1)
Y, MASK = torch.arange(N) % 4, torch.arange(N) % 5 == 4
EDGES, WEIGHTS = random_graph(N - 1, 45)
SCALINGS = {"auto": (0.8, True, 1.0), "fixed": (0.8, False, 0.5), "harmonic": (1.0, False, 0.5)}
each_scaling = pytest.mark.parametrize("scaling", SCALINGS.values(), ids=SCALINGS)


def ours(scaling=SCALINGS["auto"], **options):
    alpha, autoscale, scale = scaling
    return RSFCorrectAndSmooth(
        correction_alpha=alpha, smoothing_alpha=0.7, autoscale=autoscale, scale=scale, **options
    )


def pygs(scaling):
    return CorrectAndSmooth(400, scaling[0], 100, 0.7, *scaling[1:])


@each_scaling
@pytest.mark.parametrize("directed", [None, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_each_stage_is_pygs_limit(scaling, directed, weighted):
    edges = random_graph(N - 1, 50, 1, bool(directed), weighted)
    normalised = gcn_norm(*edges, N, add_self_loops=False, dtype=torch.float64)
    for stage in ("correct", "smooth"):
        expected = getattr(pygs(scaling), stage)(SOFT, Y[MASK], MASK, *normalised)
        for options, error in ({"tol": 1e-10}, 1e-6), ({}, 0.02):
            post = ours(scaling, directed=directed, **options)
            found = getattr(post, stage)(SOFT, Y[MASK], MASK, *edges)
            assert relative_error(found, expected) < error


@each_scaling
def test_forward_takes_every_form_of_labels(scaling):
    post, ids = ours(scaling, seed=0), MASK.nonzero()[:, 0].flip(0)
    arguments = Y[MASK], MASK, EDGES, WEIGHTS
    expected = post.smooth(post.correct(SOFT, *arguments), *arguments)
    everyone, holed = torch.arange(N).roll(3), Y.where(MASK, -1)
    for labels, mask in [
        (Y[MASK], MASK),
        (Y[ids, None], ids),
        (Y, MASK),
        (torch.eye(4)[Y[MASK]], MASK),
        (holed[everyone], everyone),
    ]:
        assert torch.equal(post(SOFT, labels, mask, EDGES, WEIGHTS), expected)
    assert torch.equal(post(SOFT, Y, MASK, tg_rsf.Graph(EDGES, WEIGHTS, N)), expected)
    half = post(SOFT.half(), *arguments)
    torch.testing.assert_close(half, expected.half(), atol=0.01, rtol=0)


@each_scaling
def test_nothing_to_correct(scaling):
    perfect = torch.eye(4)[Y]
    assert torch.equal(ours(scaling).correct(perfect, Y, MASK, EDGES), perfect)
    assert torch.equal(ours(scaling).correct(SOFT, Y[:0], MASK & False, EDGES), SOFT)
    assert ours(scaling)(SOFT[:0], Y[:0], MASK[:0], EDGES[:, :0]).shape == (0, 4)


@each_scaling
@pytest.mark.parametrize(("correction_sigma", "smoothing_sigma"), [(0, 1), (1, 0.2)])
def test_each_stage_has_its_sigma(scaling, correction_sigma, smoothing_sigma):
    sigmas = {"correction_sigma": correction_sigma, "smoothing_sigma": smoothing_sigma}
    post, matrix = ours(scaling, tol=1e-10, **sigmas), dense_weights(EDGES, WEIGHTS, N)
    (target, source), degree = matrix.nonzero().T, matrix.sum(1)
    reference = pygs(scaling)
    # The clamps of PyG's layers would bite under these normalisations.
    for layer in (reference.prop1, reference.prop2):
        layer.forward = partial(layer.forward, post_step=lambda x: x)
    for stage, sigma in ("correct", correction_sigma), ("smooth", smoothing_sigma):
        weight = matrix[target, source] * degree[target] ** -sigma * degree[source] ** (sigma - 1)
        edges = torch.stack([source, target]), weight
        expected = getattr(reference, stage)(SOFT, Y[MASK], MASK, *edges)
        assert relative_error(getattr(post, stage)(SOFT, Y, MASK, EDGES, WEIGHTS), expected) < 1e-6
    assert f"smoothing_sigma={float(smoothing_sigma)}" in repr(post)


@pytest.mark.parametrize("autoscale", [False, True])
def test_alphas_of_zero_only_put_the_labels_in(autoscale):
    post = RSFCorrectAndSmooth(correction_alpha=0, smoothing_alpha=0, autoscale=autoscale)
    expected = CorrectAndSmooth(2, 0.0, 2, 0.0, autoscale)(SOFT, Y[MASK], MASK, EDGES)
    torch.testing.assert_close(post(SOFT, Y, MASK, EDGES), expected)


@each_scaling
def test_a_loose_tol_is_as_good_as_the_default(scaling, real_graph):
    data = real_graph("cora")
    arguments = torch.randn(data.num_nodes, 7).softmax(1), data.y, data.train_mask, data.edge_index
    loose, default, truth = (ours(scaling, tol=tol)(*arguments) for tol in (0.5, None, 1e-6))
    assert (loose - truth).abs().max() <= max((default - truth).abs().max(), 2e-3)


def test_one_column_holds_scores():
    post, labels = ours(SCALINGS["fixed"], tol=1e-9), torch.eye(4)[Y[MASK]]
    found = post(SOFT[:, :1], labels[:, :1], MASK, EDGES)
    torch.testing.assert_close(found, post(SOFT, labels, MASK, EDGES)[:, :1])


def test_a_fixed_scale_is_unbiased_through_both_stages():
    arguments, scaling = (SOFT, Y, MASK, tg_rsf.Graph(EDGES, WEIGHTS, N)), (0.8, False, 20.0)
    post = ours(scaling, steps=0, num_forests=4)
    samples = []
    for post.seed in range(600):
        samples.append(post(*arguments))
    assert_unbiased(samples, ours(scaling, tol=1e-12)(*arguments))


@each_scaling
def test_gradients(scaling):
    post, soft = ours(scaling, tol=1e-12, directed=False), SOFT.clone().requires_grad_()
    weight = WEIGHTS.clone().requires_grad_(post.autoscale)
    assert torch.autograd.gradcheck(
        lambda soft, weight: post(soft, Y, MASK, EDGES, weight), (soft, weight), fast_mode=True
    )


@each_scaling
@pytest.mark.usefixtures("never_dense")
def test_eval_repeats_and_survives_a_pickle(scaling):
    post, arguments = ours(scaling, cached=True), (SOFT, Y, MASK, EDGES)
    assert not torch.equal(post.correct(*arguments), post.correct(*arguments))
    expected = post.eval()(*arguments)
    assert torch.equal(pickle.loads(pickle.dumps(post))(*arguments), expected)
    assert not torch.equal(post(*arguments, WEIGHTS), expected)


@pytest.mark.parametrize("scaling", ["auto", "fixed"])
def test_compile_with_graph_breaks(scaling):
    post, arguments = ours(SCALINGS[scaling]).eval(), (SOFT, Y, MASK, EDGES)
    assert torch.equal(torch.compile(post, backend="eager")(*arguments), post(*arguments))


def test_autoscale_is_accurate_far_from_the_labels(real_graph):
    data = real_graph("pubmed")
    arguments = torch.randn(data.num_nodes, 3).softmax(1), data.y, data.train_mask, data.edge_index
    found, truth = (ours(tol=tol).correct(*arguments) - arguments[0] for tol in (None, 1e-6))
    assert ((found - truth).abs().sum(dim=1) > 0.05 * truth.abs().sum(dim=1).max()).sum() < 100


def test_errors():
    with pytest.raises(ValueError, match=r"'smoothing_sigma' is 2"):
        ours(smoothing_sigma=2)
    with pytest.raises(ValueError, match=r"'correction_alpha' is 1.0.*autoscale=False"):
        ours((1.0, True, 1.0))
    for arguments, message in [
        ((SOFT[:, 0], Y, MASK), r"'y_soft' has shape \[30\]"),
        ((SOFT / 0, Y, MASK), r"'y_soft' holds inf"),
        ((SOFT, Y[:3], MASK), r"'y_true' has 3 rows"),
        ((SOFT, Y + 1, MASK), r"'y_true' holds the class 4"),
        ((SOFT, Y, MASK[1:]), r"'mask' has 29 entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            ours()(*arguments, EDGES)
    with pytest.raises(ValueError, match=r"'edge_weight' requires grad.*autoscale=False"):
        ours(SCALINGS["fixed"])(SOFT, Y, MASK, EDGES, WEIGHTS.clone().requires_grad_())


@pytest.mark.parametrize(("name", "least"), [("cora", 0.74), ("citeseer", 0.67), ("pubmed", 0.76)])
def test_the_default_strengths_improve_a_model_of_real_features(name, least, real_graph):
    data = real_graph(name)
    train, test = data.train_mask, data.test_mask
    model = LogisticRegression(C=100).fit(data.x[train], data.y[train])
    y_soft = torch.from_numpy(model.predict_proba(data.x))
    post = RSFCorrectAndSmooth(directed=False, seed=0)
    scores = post(y_soft, data.y[train], train, data.edge_index)
    before, after = ((s.argmax(1) == data.y)[test].double().mean() for s in (y_soft, scores))
    assert after > max(before + 0.02, least)
