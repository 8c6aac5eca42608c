"""Rows in 16 bits: their rounding has no bias, and leaves the default within its error."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from reference import assert_unbiased, dense_smooth, gaussian, random_graph

import tg_rsf
from tg_rsf._linalg import half
from tg_rsf._linalg.backend import NumbaBackend
from tg_rsf._runtime.arrays import SINGLE, as_panel
from tg_rsf._runtime.executor import SERIAL
from tg_rsf._runtime.lanes import converts_halves

pytestmark = pytest.mark.skipif(not converts_halves(), reason="the processor has no float16")


@pytest.fixture
def at_any_size(monkeypatch, always_reduced):
    """Take sweeps and half precision on a small graph, and list the blocks that did."""
    for name in "LEAST_NODES_FOR_HALF", "LEAST_SIZE_TO_SWEEP", "LEAST_SHARE_OF_COARSE_EDGES":
        monkeypatch.setattr(f"tg_rsf._solve.route.{name}", 0)
    monkeypatch.setattr("tg_rsf._solve.route.MOST_LOCALITY_FOR_HALF", 2)
    blocks, solve = [], half.in_half_precision
    monkeypatch.setattr(half, "in_half_precision", lambda *a: blocks.append(a) or solve(*a))
    return blocks


def test_a_value_goes_to_its_two_neighbours_with_the_chances_that_keep_its_mean():
    values = np.float32([1 + 2**-12, 2 - 2**-13, 1e-5, 2**-14 - 2**-26, 1e-8, 1000.1, 0, 0.5])
    rows = np.tile(np.concatenate([values, -values]), (20_000, 1))
    backend = half.HalfBackend(NumbaBackend(len(rows), SINGLE, 16, SERIAL), seed=0)
    (panel,) = backend.allocate(1)
    backend.axpby(panel, 1.0, as_panel(rows), 0.0, as_panel(rows))
    rounded = panel["lanes"].view(np.float16).astype(np.float64)
    assert (np.ptp(rounded, axis=0) <= np.spacing(np.abs(rows[0]).astype(np.float16))).all()
    assert_unbiased(torch.from_numpy(rounded), torch.from_numpy(rows[0]).double())


def with_a_hub(size):
    edge_index, weight = random_graph(size, 3 * size)
    star = torch.stack([torch.zeros(size - 1).long(), torch.arange(1, size)])
    edge_index = torch.cat([edge_index, star, star.flip(0)], 1)
    return edge_index, torch.cat([weight, torch.ones(2 * size - 2)])


def test_the_estimate_is_unbiased_where_rounding_is_most_of_its_noise(at_any_size, monkeypatch):
    edges, x = with_a_hub(150), gaussian(150, 16, dtype=torch.float32)
    graph, truth = tg_rsf.Graph(*edges), dense_smooth(x, *edges, alpha=0.5)

    def check():
        samples = (tg_rsf.smooth(x, graph, alpha=0.5, seed=seed) for seed in range(300))
        # The added noise covers the rounding of single precision, which is to the nearest.
        assert_unbiased(
            (s + 2e-6 * gaussian(150, 16, seed=k) for k, s in enumerate(samples)), truth
        )

    check()
    assert at_any_size
    # With the same bits for all seeds, rounding is a fixed function, as it is to the nearest value.
    monkeypatch.setattr(half.HalfBackend, "rounding_key", lambda _: np.uint64(0))
    with pytest.raises(AssertionError, match="biased"):
        check()


@pytest.mark.parametrize("strength", [{"alpha": 0.1}, {"alpha": 0.01}, {"q": 1.0}], ids=str)
def test_columns_of_any_scale_and_kind_keep_their_error(strength, at_any_size, threads):
    size = 1500
    edges, x = with_a_hub(size), gaussian(size, 32, dtype=torch.float32)
    x[:, :8] *= 10.0 ** torch.linspace(-30, 12, 8)
    x[:, 8:12] = torch.eye(size, 4)
    x[:, 12] += 1e4
    graph, truth = tg_rsf.Graph(*edges), dense_smooth(x, *edges, **strength)
    found = tg_rsf.smooth(x, graph, seed=0, **strength)
    assert at_any_size
    assert ((found - truth).norm(dim=0) < 0.02 * (truth - truth.mean(0)).norm(dim=0)).all()
    # A column depends neither on its block nor on the rounds that its neighbours take.
    assert torch.equal(tg_rsf.smooth(x[:, 13:], graph, seed=0, **strength), found[:, 13:])
    for count in 1, 2, 8:
        threads(count)
        assert torch.equal(tg_rsf.smooth(x, graph, seed=0, **strength), found)


def test_tol_hops_labels_doubles_and_gradients_keep_full_precision(at_any_size):
    graph, x = tg_rsf.Graph(*with_a_hub(150)), gaussian(150, 16, dtype=torch.float32)
    out = tg_rsf.smooth(x.requires_grad_(), graph)
    assert at_any_size.pop()
    out.sum().backward()
    tg_rsf.smooth(x, graph, tol=1e-2)
    tg_rsf.smooth(x, graph, num_forests=64)
    tg_rsf.smooth(x.double(), graph)
    tg_rsf.diffuse(x, graph, hops=2)
    tg_rsf.label_propagation(torch.arange(150) % 16, graph)
    assert not at_any_size


@pytest.mark.slow
def test_a_processor_without_float16_keeps_single_precision(tmp_path):
    code = """
import torch, tg_rsf
from tg_rsf._runtime.lanes import converts_halves
x, edge_index = torch.randn(200_000, 16), torch.randint(200_000, (2, 600_000))
graph = tg_rsf.Graph(edge_index, num_nodes=len(x), directed=False)
found = tg_rsf.smooth(x, graph, q=1.0)
source, target, weight = map(torch.from_numpy, graph._topology.entries())
source, target = source.long(), target.long()
flows = weight[:, None].float() * (found[target] - found[source])
residual = (found - x).index_add(0, target, flows)
assert residual.norm() < 0.01 * x.norm() and not converts_halves()
"""
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
