"""Time `diffuse`: hops beside torch's sparse product, and heat beside SciPy's `expm_multiply`."""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import peers
import scipy.sparse
import torch
from harness import (
    best_times,
    edge_index_of,
    gaussian,
    loss_below,
    named_graph,
    print_table,
    relative_error,
    run_parts,
    torch_csr,
)
from scipy.sparse.linalg import expm_multiply
from torch import Tensor
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor

import tg_rsf

COLUMNS = {"pubmed": 128, "astroph": 128, "github": 128, "cnr2000": 32}
HOPS, TIME = 3, 5.0
PRODUCTS = {
    "addmm": lambda matrix, x: torch.empty_like(x).addmm_(matrix, x, beta=0),
    "reduce": lambda matrix, x: torch.sparse.mm(matrix, x, "sum"),
}


def torch_hops(
    product: Callable[..., Tensor], width: int, matrix: Tensor, x: Tensor, kept: list[int]
) -> list[Tensor]:
    """The powers in `kept`, taking `width` columns at a time."""
    blocks: dict[int, list[Tensor]] = {hops: [] for hops in kept}
    for block in x.split(width, dim=1):
        block = block.contiguous()
        for hops in range(1, HOPS + 1):
            block = product(matrix, block)
            if hops in kept:
                blocks[hops].append(block)
    return [torch.cat(parts, dim=1) if len(parts) > 1 else parts[0] for parts in blocks.values()]


def pyg_matrix(edge_index: Tensor, size: int) -> Tensor:
    edge_index, weight = gcn_norm(edge_index, num_nodes=size)
    return to_torch_csr_tensor(edge_index.flip(0), weight, size)


def with_means(rows: list[list[Any]], ratios: slice) -> list[list[Any]]:
    means = ["geometric mean", *[""] * (len(rows[0]) - 1)]
    means[ratios] = [geometric_mean(column) for column in list(zip(*rows, strict=True))[ratios]]
    rows = [*rows, means]
    for row in rows:
        row[ratios] = [loss_below(1, ratio) for ratio in row[ratios]]
    return rows


def hops() -> None:
    rows = []
    for name, columns in COLUMNS.items():
        label, adjacency = named_graph(name)
        size, edge_index = adjacency.shape[0], edge_index_of(adjacency)
        x, graph = gaussian(size, columns), tg_rsf.Graph(edge_index, num_nodes=size)
        matrix = torch_csr(peers.normalised(adjacency))
        ways = {
            (kind, width): partial(torch_hops, product, width)
            for kind, product in PRODUCTS.items()
            for width in {16, 32, columns}
        }
        ratios = []
        for kept in list(range(1, HOPS + 1)), [HOPS]:
            jobs = {way: partial(job, matrix, x, kept) for way, job in ways.items()}
            ours = partial(tg_rsf.diffuse, x, graph, hops=kept)
            plain = partial(torch_hops, torch.matmul, columns, matrix, x, kept)
            seconds = best_times({"ours": ours, "plain": plain, **jobs}, rounds=5)
            assert max(map(relative_error, ours(), plain())) < 1e-5
            best = min(seconds[way] for way in ["plain", *jobs])
            ratios[:0] = seconds["plain"] / seconds["ours"], best / seconds["ours"]
        set_up = {
            "ours": lambda x=x, edges=edge_index: tg_rsf.diffuse(x, edges, hops=HOPS),
            "torch": partial(pyg_matrix, edge_index, size),
        }
        raw = best_times(set_up, rounds=2)
        rows.append([label, 1000 * seconds["ours"], *ratios, (raw["torch"] + best) / raw["ours"]])
    header = ["graph", "our ms", "`S @ x`", "torch at its best", "`S @ x`, keeping each hop"]
    header += ["its best, keeping each hop", "its best, both from `edge_index`"]
    title = f"Times faster than torch CSR for {HOPS} hops"
    print_table(title, header, with_means(rows, slice(2, 7)))


def scipy_heat(exponent: Any, x: np.ndarray, width: int) -> np.ndarray:
    blocks = (x[:, first : first + width] for first in range(0, x.shape[1], width))
    return np.hstack([expm_multiply(exponent, np.ascontiguousarray(block)) for block in blocks])


def heat() -> None:
    rows = []
    for name, columns in COLUMNS.items():
        label, adjacency = named_graph(name)
        size = adjacency.shape[0]
        x, graph = gaussian(size, columns), tg_rsf.Graph(edge_index_of(adjacency), num_nodes=size)
        exponent = TIME * (peers.normalised(adjacency) - scipy.sparse.eye_array(size))
        single = exponent.astype(np.float32)
        jobs = {width: partial(scipy_heat, single, x.numpy(), width) for width in {32, columns}}
        ours = partial(tg_rsf.diffuse, x, graph, t=TIME)
        # Two columns in double precision are enough to judge the error by.
        truth = torch.from_numpy(expm_multiply(exponent, x[:, :2].double().numpy()))
        error = relative_error(ours()[:, :2], truth)
        seconds = best_times({"ours": ours, **jobs}, rounds=2)
        ratio = min(seconds[width] for width in jobs) / seconds["ours"]
        rows.append([label, 1000 * seconds["ours"], error, ratio])
    title = f"Heat at t = {TIME:g} beside SciPy's `expm_multiply`, both in float32"
    header = ["graph", "our ms", "relative error", "times faster"]
    print_table(title, header, with_means(rows, slice(3, 4)))


if __name__ == "__main__":
    run_parts(__doc__, hops, heat)
