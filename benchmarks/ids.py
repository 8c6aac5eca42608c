"""What users' own ids cost: a graph from a table of names, beside numbering them by hand."""

from functools import partial

import numpy as np
import pandas as pd
from harness import best_times, print_table, run_parts, sized

import tg_rsf


def from_pandas() -> None:
    """The peer numbers both columns by one `factorize`, with no sorting and no checks."""
    num_edges, num_nodes = sized((10_000_000, 1_000_000), (5000, 500))
    ends = np.random.default_rng(0).integers(num_nodes, size=(2, num_edges))
    rows = []
    for dtype in "string[pyarrow]", "object":
        names = pd.Index([f"user-{k:x}" for k in range(num_nodes)], dtype)
        edges = pd.DataFrame({"source": names[ends[0]], "target": names[ends[1]]}, dtype=dtype)

        def by_hand(edges: pd.DataFrame = edges) -> tg_rsf.Graph:
            codes, _ = pd.factorize(pd.concat([edges.source, edges.target], ignore_index=True))
            return tg_rsf.Graph(codes.reshape(2, -1), directed=False)

        ours = partial(tg_rsf.Graph.from_pandas, edges, directed=False)
        jobs = {"by hand": by_hand, "sorted": ours, "listed": partial(ours, nodes=names)}
        peer, *seconds = best_times(jobs, rounds=2).values()
        rows.append([dtype, peer, *(value / peer for value in seconds)])
    print_table(
        f"Graph.from_pandas on {num_edges:,} edges between {num_nodes:,} strings",
        ["dtype", "seconds of `factorize` and `Graph`", "ours over that", "with `nodes`"],
        rows,
    )


if __name__ == "__main__":
    run_parts(__doc__, from_pandas)
