"""Smooth features from Zarr to Zarr on a cluster: with the graph on each worker, and split.

Usage: python examples/cluster.py

It starts two worker processes, which listen on this machine's loopback address only.
"""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import torch
from distributed import Client, LocalCluster

import tg_rsf

SIDE, NUM_FEATURES, NUM_CLASSES = 150, 32, 50


def local_cluster(folder: Path) -> LocalCluster:
    # A cluster runs any code that reaches it, and the dashboard's default is every interface.
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        local_directory=str(folder),
    )


def run(client: Client, folder: Path) -> None:
    ids = np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
    grid = np.hstack([np.stack([a[:-1].ravel(), a[1:].ravel()]) for a in (ids, ids.T)])
    noise = da.random.default_rng(0).normal(size=(ids.size, NUM_FEATURES), chunks=(-1, 16))
    noise.astype(np.float32).to_zarr(folder / "x.zarr")
    x = da.from_zarr(folder / "x.zarr")
    options = {"alpha": 0.2, "directed": False, "seed": 0, "progress": False}
    exact = tg_rsf.exact(torch.tensor(x.compute()), grid, alpha=0.2, directed=False).numpy()

    # The form of the edges chooses the mode.
    for mode, edge_index in [("replicated", grid), ("split", da.from_array(grid, (2, 20_000)))]:
        tg_rsf.distributed.smooth(client, x, edge_index, **options).to_zarr(folder / mode)
        error = np.linalg.norm(da.from_zarr(folder / mode).compute() - exact) / np.linalg.norm(
            exact
        )
        print(f"{mode}: relative error {error:.2%}")

    # Bands of the grid are the classes, and one node in ten has its label.
    y, mask = ids.ravel() * NUM_CLASSES // ids.size, np.random.default_rng(0).random(ids.size) < 0.1
    scores = tg_rsf.distributed.label_propagation(
        client, da.from_array(y), grid, mask, directed=False, seed=0
    )
    accuracy = (scores.argmax(axis=1).compute() == y)[~mask].mean()
    print(f"label propagation, {NUM_CLASSES} classes: accuracy {accuracy:.1%}")


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as name,
        local_cluster(Path(name)) as cluster,
        Client(cluster) as connection,
    ):
        run(connection, Path(name))
