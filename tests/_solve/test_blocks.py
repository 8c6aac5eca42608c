"""However the columns, the rows and the memory are shared out, the result is the same."""

import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from reference import gaussian, random_graph

import tg_rsf
from tg_rsf._linalg import backend
from tg_rsf._runtime import arrays as panels


@settings(max_examples=40, suppress_health_check=list(HealthCheck))
@given(
    size=st.integers(1, 400),
    columns=st.integers(1, 140),
    count=st.integers(1, 5),
    reduced=st.booleans(),
    by_columns=st.booleans(),
    options=st.sampled_from([{}, {"steps": 1}, {"steps": 2, "num_forests": 9}]),
)
# Rows fetched early may lie past the end of a vector, which bounds checks must not mind.
@example(size=128, columns=1, count=1, reduced=True, by_columns=False, options={})
def test_the_ways_of_large_jobs_change_no_bit(
    threads, size, columns, count, reduced, by_columns, options
):
    edges = random_graph(size, size + columns, seed=columns)
    x, allocate = gaussian(size, columns, dtype=torch.float32), panels._aligned_bytes

    def full_of_nan(num_bytes):
        fresh = allocate(num_bytes)
        fresh.fill(255)
        return fresh

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tg_rsf._solve.route.LEAST_SIZE_TO_REDUCE", 0 if reduced else 10**9)
        patch.setattr("tg_rsf._solve.route.LARGEST_DENSE", 0)
        threads(1)
        expected = tg_rsf.smooth(x, *edges, alpha=0.2, seed=0, **options)

        patch.setattr(panels, "_aligned_bytes", full_of_nan)
        patch.setattr("tg_rsf._solve.blocks.TINY_PANEL_BYTES", 0)
        patch.setattr("tg_rsf._solve.blocks.SMALL_PANEL_BYTES", 0)
        patch.setattr("tg_rsf._solve.blocks.ROWS_PER_THREAD", 0 if by_columns else 10**9)
        patch.setattr("tg_rsf._runtime.executor.BYTES_PER_PIECE", 200)
        patch.setattr("tg_rsf._runtime.executor.LEAST_NODES_FOR_THREADS", 0)
        patch.setattr(backend, "misses_the_cache", lambda *_: True)
        threads(count)
        assert torch.equal(tg_rsf.smooth(x, *edges, alpha=0.2, seed=0, **options), expected)
