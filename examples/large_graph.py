"""Precompute features from files in bounded memory, and train an MLP on the labelled rows."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch_geometric.nn import MLP

import tg_rsf

NUM_CLASSES, NUM_FEATURES, NODES_AT_ONCE = 8, 64, 50_000


def batches_of_ids(num_nodes: int) -> Iterator[np.ndarray]:
    for first in range(0, num_nodes, NODES_AT_ONCE):
        yield np.arange(first, min(first + NODES_AT_ONCE, num_nodes))


def edge_chunks(num_nodes: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Nodes that mostly link to their own class, which is their id modulo the number of classes."""
    for ids in batches_of_ids(num_nodes):
        source = ids.repeat(5)
        target = random.integers(num_nodes - NUM_CLASSES, size=source.size)
        in_class = target - target % NUM_CLASSES + source % NUM_CLASSES
        yield np.stack([source, np.where(random.random(source.size) < 0.8, in_class, target)])


def write_features(path: Path, num_nodes: int, random: np.random.Generator) -> None:
    """Features that say little about a node's class."""
    x = np.lib.format.open_memmap(path, "w+", np.float16, (num_nodes, NUM_FEATURES))
    for ids in batches_of_ids(num_nodes):
        x[ids] = random.standard_normal((ids.size, NUM_FEATURES), np.float32)
        x[ids, ids % NUM_CLASSES] += 0.8


def trained_accuracy(parts: list[np.ndarray], classes: torch.Tensor) -> float:
    """Train on the first half of the rows, and score on the second."""

    def scores(batch: torch.Tensor) -> torch.Tensor:
        return model(torch.from_numpy(np.hstack([part[batch.numpy()] for part in parts])).float())

    model = MLP([len(parts) * NUM_FEATURES, 64, NUM_CLASSES])
    optimizer, half = torch.optim.Adam(model.parameters(), lr=0.01), len(classes) // 2
    for _ in range(200):
        batch = torch.randint(half, (256,))
        optimizer.zero_grad()
        F.cross_entropy(scores(batch), classes[batch]).backward()
        optimizer.step()
    model.eval()
    with torch.no_grad():
        tested = torch.arange(half, len(classes)).split(10_000)
        hits = torch.cat([scores(batch).argmax(dim=1) == classes[batch] for batch in tested])
    return float(hits.double().mean())


def run(folder: Path, num_nodes: int) -> None:
    random, memory = np.random.default_rng(0), 300 * num_nodes + 20_000_000
    write_features(x := folder / "x.npy", num_nodes, random)
    chunks, path = edge_chunks(num_nodes, random), folder / "graph"
    graph = tg_rsf.Graph.from_chunks(
        chunks, num_nodes=num_nodes, directed=False, path=path, memory=memory
    )
    print(f"{graph}, within {memory / 1e6:,.0f} MB")

    labelled = random.choice(num_nodes, num_nodes // 10, replace=False)
    options = {"nodes": labelled, "memory": memory, "seed": 0}
    files = [folder / f"hop{k}.npy" for k in range(3)]
    near = tg_rsf.precompute(x, graph, hops=[0, 1, 2], out=files, **options)
    far = tg_rsf.precompute(x, graph, alpha=0.1, out=folder / "far.npy", **options)

    classes = torch.from_numpy(labelled % NUM_CLASSES)
    for name, parts in ("raw features", near[:1]), ("with two hops and PageRank", [*near, far]):
        print(f"{name:<28}accuracy {trained_accuracy(parts, classes):.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("num_nodes", nargs="?", type=int, default=1_000_000)
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        run(Path(folder), max(parser.parse_args().num_nodes, 1000))


if __name__ == "__main__":
    main()
