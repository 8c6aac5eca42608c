"""A tiny graph's estimate runs in one kernel, and gives what the general code does."""

from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_smooth, gaussian, random_graph, relative_error

import tg_rsf
from tg_rsf._solve import estimator


def only_in_one_kernel():
    return mock.patch.object(estimator, "Blocks", side_effect=AssertionError("the general code"))


@settings(max_examples=80)
@given(
    size=st.integers(1, 50),
    count=st.integers(0, 80),
    columns=st.sampled_from([5, 8, 27]),
    weighted=st.booleans(),
    strength=st.sampled_from([{"q": 0.3}, {"alpha": 0.1}, {"alpha": 0.2, "add_self_loops": False}]),
    work=st.sampled_from([{}, {"steps": 1}, {"steps": 2, "num_forests": 1}]),
    seed=st.integers(0, 2**64 - 1),
)
def test_values_and_gradients_are_those_of_the_general_code(
    size, count, columns, weighted, strength, work, seed
):
    edges = random_graph(size, count, count, weighted=weighted)
    x, grad = gaussian(size, columns).requires_grad_(), gaussian(size, columns, seed=1)

    def both_passes():
        out = tg_rsf.smooth(x, *edges, seed=seed, **strength, **work)
        return out, torch.autograd.grad(out, x, grad)

    with mock.patch("tg_rsf._solve.route.LARGEST_IN_ONE_KERNEL", 0):
        expected = both_passes()
    with only_in_one_kernel():
        torch.testing.assert_close(both_passes(), expected, rtol=1e-10, atol=1e-10)


def test_it_is_close_to_a_dense_solve_in_single_precision():
    edges, x = random_graph(25, 28), gaussian(25, 7)
    with only_in_one_kernel():
        found = tg_rsf.smooth(x.float(), *edges, alpha=0.1, seed=0)
    assert found.dtype == torch.float32
    assert relative_error(found.double(), dense_smooth(x, *edges, alpha=0.1)) < 0.015


@pytest.mark.parametrize(
    "options", [{"steps": 10**4}, {"num_forests": 100}, {"q": 1e-5, "steps": 3}]
)
def test_long_work_stays_where_it_can_be_interrupted(options):
    with only_in_one_kernel(), pytest.raises(AssertionError, match="the general code"):
        tg_rsf.smooth(gaussian(25, 1), *random_graph(25, 28), **options)
