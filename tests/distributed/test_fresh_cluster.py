"""A client that is not the default, and workers that have never imported the package."""

from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from clusters import wait_until
from distributed import Client, LocalCluster
from reference import gaussian, path_edges

import tg_rsf
from tg_rsf.distributed import _replicated, smooth

pytestmark = pytest.mark.slow

N = 3000
X, PATH = gaussian(N, 3), path_edges(N)
OPTIONS = {"alpha": 0.5, "directed": False, "seed": 0}


def cluster_of(num_workers, processes):
    return LocalCluster(
        n_workers=num_workers,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )


def test_the_graph_has_its_size_and_a_lazy_result_finds_its_cluster():
    expected = tg_rsf.smooth(X, PATH, **OPTIONS).numpy()
    with cluster_of(1, True) as cluster, Client(cluster, set_as_default=False) as client:
        x = da.from_array(X.numpy())
        z = smooth(client, x, PATH, **OPTIONS)
        wait_until(lambda: sum(client.nbytes().values()) > 0, 120)
        assert sum(client.nbytes().values()) > 50 * N
        for found in (z.compute(), np.asarray(z), dask.compute(z)[0], z.persist().compute()):
            np.testing.assert_allclose(found, expected, atol=1e-12)
        derived = (x + z).compute(scheduler=client)
        np.testing.assert_allclose(derived, X.numpy() + expected, atol=1e-12)
        assert torch.equal(smooth(client, X, PATH, **OPTIONS | {"alpha": 1}), X)


def test_the_memory_of_every_worker_counts():
    with cluster_of(7, False) as cluster, Client(cluster, set_as_default=False) as client:
        job = SimpleNamespace(client=client, seats=[None])
        for worker in cluster.scheduler.workers.values():
            usual, worker.memory_limit = worker.memory_limit, 2400
            assert _replicated._width(job, 1000, 100, SimpleNamespace(route=None), 16) == 1
            worker.memory_limit = usual
