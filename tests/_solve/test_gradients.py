"""Gradients against those of a dense solve."""

import pytest
import torch
from reference import assert_unbiased, dense_smooth, gaussian, random_graph
from torch.autograd import forward_ad

import tg_rsf

pytestmark = pytest.mark.usefixtures("never_dense")

N = 10
UNEQUAL = 0.2 + gaussian(N, seed=1).abs()
STRENGTHS = {
    "q": ("q", torch.tensor(0.5).double(), {}),
    "unequal q": ("q", UNEQUAL, {}),
    "some zero q": ("q", UNEQUAL * (torch.arange(N) % 3 != 1), {}),
    "alpha": ("alpha", torch.tensor(0.15).double(), {}),
    "alpha, no loops": ("alpha", torch.tensor([0.15]).double(), {"add_self_loops": False}),
}
each_strength = pytest.mark.parametrize(
    ("name", "value", "rest"), STRENGTHS.values(), ids=STRENGTHS
)


def edges_for(directed):
    """With loops, duplicates and an isolated node; one-way edges unless `directed` is None."""
    return random_graph(
        N - 1, 15 if directed is None else 28, seed=3, directed=directed is not None
    )


def gradients(function, edges, name, value, **options):
    """Of a linear loss in x, the weights and the strength, in one vector."""
    leaves = [t.clone().requires_grad_() for t in (gaussian(N, 2) + 1, edges[1], value)]
    out = function(leaves[0], edges[0], leaves[1], **{name: leaves[2]}, **options)
    found = torch.autograd.grad((out * gaussian(N, 2, seed=5)).sum(), leaves)
    return torch.cat([part.flatten() for part in found])


@each_strength
@pytest.mark.parametrize("directed", [None, False, True])
def test_exact_has_the_dense_gradients(name, value, rest, directed):
    found, expected = (
        gradients(function, edges_for(directed), name, value, directed=directed, **rest)
        for function in (tg_rsf.exact, dense_smooth)
    )
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8)


@each_strength
@pytest.mark.parametrize(("directed", "steps"), [(None, 0), (None, 1), (True, 1)])
def test_mean_gradients_are_the_dense_ones(name, value, rest, directed, steps):
    problem, rest = (edges_for(directed), name, value), {**rest, "directed": directed}
    # With so few forests, sharing them between the two factors of a product shows as a bias.
    samples = [
        gradients(tg_rsf.smooth, *problem, steps=steps, num_forests=2, seed=seed, **rest)
        for seed in range(600)
    ]
    assert_unbiased(samples, gradients(dense_smooth, *problem, **rest))


@each_strength
@pytest.mark.parametrize(
    ("estimator", "directed"), [("tree", False), ("root", False), (None, True)]
)
@pytest.mark.parametrize("steps", [0, 1, 3])
def test_the_gradient_in_x_is_the_exact_adjoint(name, value, rest, estimator, directed, steps):
    options = {name: value, **rest, "estimator": estimator, "directed": directed, "steps": steps}
    identity = torch.eye(N, dtype=torch.float64, requires_grad=True)
    matrix = tg_rsf.smooth(identity, *edges_for(directed), seed=1, **options)
    matrix.backward(identity.detach())
    torch.testing.assert_close(identity.grad, matrix.detach().T)


EDGES, WEIGHTS = edges_for(True)


def linear_map(x, weight=WEIGHTS, q=0.5):
    return tg_rsf.smooth(x, EDGES, weight, q=q, steps=1, directed=True, seed=0)


def test_second_derivatives_in_x_are_right():
    x = gaussian(N, 2).requires_grad_()
    assert torch.autograd.gradgradcheck(lambda x: linear_map(x) ** 2, x)


def test_jvp_vmap_and_jacobians_are_right():
    matrix, x, tangent = linear_map(torch.eye(N).double()), gaussian(N), gaussian(N, seed=1)
    torch.testing.assert_close(torch.func.jvp(linear_map, (x,), (tangent,))[1], matrix @ tangent)
    with forward_ad.dual_level():
        dual = linear_map(forward_ad.make_dual(x, tangent))
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, matrix @ tangent)
    batch = gaussian(4, N, 3)
    torch.testing.assert_close(torch.vmap(linear_map)(batch), matrix @ batch)
    torch.testing.assert_close(torch.func.jacrev(linear_map)(x), matrix)
    torch.testing.assert_close(torch.func.jacfwd(linear_map)(x), matrix)
    hessian = torch.func.hessian(lambda x: linear_map(x).square().sum())(x)
    torch.testing.assert_close(hessian, 2 * matrix.T @ matrix)


def test_jacrev_in_q_is_the_dense_one():
    edges, x = edges_for(None), gaussian(N)
    found, expected = (
        torch.func.jacrev(lambda q, f=function: f(x, *edges, q=q))(UNEQUAL)
        for function in (tg_rsf.exact, dense_smooth)
    )
    torch.testing.assert_close(found, expected)


def test_other_derivatives_raise_and_never_give_zeros():
    x, weight = gaussian(N).requires_grad_(), edges_for(True)[1].requires_grad_()
    of_x, of_weight = torch.autograd.grad(
        linear_map(x, weight).sum(), (x, weight), create_graph=True
    )
    for first, leaf in ((of_x, weight), (of_weight, weight), (of_weight, x)):
        with pytest.raises(RuntimeError, match="no second derivative"):
            torch.autograd.grad(first.square().sum() + leaf.sum(), leaf, retain_graph=True)
    x, weight = x.detach(), weight.detach()
    with pytest.raises(RuntimeError, match="no forward-mode derivative"):
        torch.func.jvp(lambda w: linear_map(x, w), (weight,), (weight,))
    with pytest.raises(RuntimeError, match="can map over 'x' only"):
        torch.vmap(lambda q: linear_map(x, q=q))(torch.tensor([0.5, 1.0]))


def test_an_overflowed_gradient_stays_visible():
    x, q = gaussian(N).requires_grad_(), torch.tensor(1.0, requires_grad=True)
    linear_map(x, q=q).backward(torch.full((N,), torch.inf))
    assert x.grad.isnan().all()
    assert q.grad.isnan()


def test_what_is_saved_does_not_grow_with_steps_or_forests():
    def saved_values(**options):
        sizes = []
        hooks = torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        )
        with hooks:
            tg_rsf.smooth(gaussian(N, 50).requires_grad_(), *edges_for(None), **options)
        return sum(sizes)

    assert (
        0 < saved_values(steps=1, num_forests=1) == saved_values(steps=40, num_forests=40) < N * 50
    )


def test_gradients_reach_the_values_of_a_sparse_matrix():
    edge_index, weight = edges_for(True)
    found, expected = weight.clone().requires_grad_(), weight.clone().requires_grad_()
    adj_t = torch.sparse_coo_tensor(edge_index.flip(0), found, (N, N), check_invariants=True)
    tg_rsf.exact(gaussian(N), adj_t, directed=True).square().sum().backward()
    dense_smooth(gaussian(N), edge_index, expected, True).square().sum().backward()
    torch.testing.assert_close(found.grad, expected.grad)
