"""PageRank of all nodes beside igraph and SciPy, for recommending, and for scoring links."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import igraph
import numpy as np
import scipy.sparse
import torch
from harness import (
    DATA,
    SMOKE,
    best_times,
    edge_index_of,
    loss_below,
    named_graph,
    print_table,
    run_parts,
    sized,
    timed,
)
from sklearn.metrics import roc_auc_score
from torch import Tensor

import tg_rsf

ALPHA, TOL, K = 0.15, 1e-6, 20


def web_graph() -> tuple[str, Tensor, int]:
    """The crawl with its directions, loops and dead ends, or a generated graph."""
    if SMOKE or not (DATA / "cnr2000.npz").exists():
        label, matrix = named_graph("cnr2000")
        return label, edge_index_of(matrix)[:, ::2], matrix.shape[0]
    with np.load(DATA / "cnr2000.npz") as file:
        return "cnr2000", torch.from_numpy(file["edge_index"]).long(), int(file["num_nodes"])


def power_iteration(walk: Any, restart: np.ndarray) -> Iterator[np.ndarray]:
    """What dead ends and restarts take away returns to the seeds."""
    scores, entries = restart, scipy.sparse.coo_array(restart)
    while True:
        scores = walk @ scores
        lost = 1 - np.einsum("ij->j", scores)
        if entries.nnz < restart.size // 8:
            scores[entries.row, entries.col] += entries.data * lost[entries.col]
        else:
            scores += restart * lost
        yield scores


def scores() -> None:
    """Each side has its graph ready. PRPACK has no tolerance, and the others get the loosest."""
    label, edge_index, size = web_graph()
    graph = tg_rsf.Graph(edge_index, num_nodes=size, directed=True)
    source, target = edge_index.numpy()
    theirs = igraph.Graph(size, edge_index.T.numpy(), directed=True)
    shares = (1 - ALPHA) / np.bincount(source)[source]
    walk, rows = scipy.sparse.csr_array((shares, (target, source)), (size, size)), []
    seeds = np.zeros((size, 32))
    seeds[np.random.default_rng(0).choice(size, (10, 32), replace=False), np.arange(32)] = 0.1

    def prpack(restart: np.ndarray) -> np.ndarray:
        rank = partial(theirs.personalized_pagerank, damping=1 - ALPHA)
        return np.array([rank(reset=column.tolist()) for column in restart.T]).T

    def scipy_after(restart: np.ndarray, count: int) -> np.ndarray:
        return next(itertools.islice(power_iteration(walk, restart), count - 1, None))

    def error(found: Any, truth: np.ndarray) -> float:
        return np.abs(np.asarray(found)[:, : truth.shape[1]] - truth).sum(axis=0).max()

    for restart in np.full((size, 1), 1 / size), seeds:
        # PRPACK takes one vector at a time, so a few of them give its time for all.
        few = np.ascontiguousarray(restart[:, :4])
        truth = prpack(few)
        steps = enumerate(power_iteration(walk, few), 1)
        count = next(count for count, found in steps if error(found, truth) <= TOL)
        ours = partial(tg_rsf.pagerank_scores, graph, alpha=ALPHA, progress=False)
        tol = next(
            tol
            for tol in TOL * 2.0 ** np.arange(4, -1, -1)
            if error(ours(restart=few, tol=tol), truth) <= TOL
        )
        jobs = {
            "ours": partial(ours, restart=restart, tol=tol),
            "proven": partial(ours, restart=restart, tol=TOL),
            "PRPACK": partial(prpack, few),
            "SciPy": partial(scipy_after, restart, count),
        }
        seconds = best_times(jobs, 3 if restart.shape[1] == 1 else 1)
        seconds["PRPACK"] *= restart.shape[1] / few.shape[1]
        peer = min(seconds["PRPACK"], seconds["SciPy"])
        gains = [loss_below(1, peer / seconds[key]) for key in ("ours", "proven")]
        rows.append(
            [restart.shape[1], seconds["PRPACK"], seconds["SciPy"], seconds["ours"], *gains]
        )
    header = ["restart vectors", "PRPACK, s", "SciPy, s", "ours, s", "times faster"]
    title = f"`pagerank_scores` on {label}, to an error of 1e-6 in the 1-norm, on one thread"
    print_table(title, [*header, "with that error proven"], rows)


def check_ins() -> tuple[str, Tensor, Tensor, int]:
    """Pairs of user and place for training and for testing. The places' ids follow the users'."""
    if SMOKE or not (DATA / "gowalla.npz").exists():
        users = torch.arange(200).repeat(20)
        near = torch.randint(30, (4000,), generator=torch.Generator().manual_seed(0))
        return (
            "generated pairs",
            *split(torch.stack([users, 200 + users + near]).unique(dim=1)),
            200,
        )
    with np.load(DATA / "gowalla.npz") as file:
        offset = torch.tensor([[0], [num_users := int(file["num_users"])]])
        known, hidden = (torch.from_numpy(file[key]) + offset for key in ("user_place", "held_out"))
    return "gowalla", known, hidden, num_users


def split(pairs: Tensor) -> tuple[Tensor, Tensor]:
    """Hide a tenth of the pairs."""
    order = torch.randperm(pairs.size(1), generator=torch.Generator().manual_seed(0))
    return pairs[:, order[len(order) // 10 :]], pairs[:, order[: len(order) // 10]]


def recall(found: Tensor, hidden: Tensor, users: Tensor) -> float:
    """The mean share of a user's hidden pairs that are found, over those who have any."""
    is_hit = torch.isin(hidden[0] << 32 | hidden[1], found[0] << 32 | found[1])
    count = partial(torch.bincount, hidden[0], minlength=int(users.max()) + 1)
    return float((count(is_hit.double()) / count())[users].nanmean())


def recommend() -> None:
    """The options are chosen on a tenth of the training pairs, for a sample of the users.

    Each `alpha` has an `eps` at which a push visits about as many entries.
    """
    label, known, hidden, num_users = check_ins()
    size, users = int(max(known.max(), hidden.max())) + 1, torch.arange(num_users)
    sample = users[:: sized(10, 1)]

    def recommender(pairs: Tensor) -> Any:
        graph = tg_rsf.Graph(pairs, num_nodes=size, directed=False)
        allowed = {"candidates": torch.arange(num_users, size), "exclude": pairs}
        return partial(tg_rsf.pagerank, graph, top_k=K, progress=False, **allowed)

    rest, held = split(known)
    trial, ours = recommender(rest), recommender(known)
    grid = [
        {"alpha": alpha, "degree_power": power, "eps": eps}
        for alpha, eps in [(0.15, 1e-5), (0.3, 1e-5), (0.5, 3e-6), (0.7, 1e-6), (0.85, 3e-7)]
        for power in sized([0.0, 0.1], [0.1])
    ]
    best = max(grid, key=lambda options: recall(trial(sources=sample, **options)[0], held, sample))
    graph, degree = ours.args[0], ours.args[0].degree().clamp(min=1)
    visited = scipy.sparse.csr_array((np.ones(known.size(1), bool), known.numpy()), (size, size))

    def by_hand(alpha: float, degree_power: float, eps: float) -> tuple[Tensor, None]:
        """Take all scores of some users at a time, and then mask and rank each user's."""
        factor, found = (degree**-degree_power).numpy(), []
        factor[:num_users] = 0
        for some in users.split(1024):
            index, score = tg_rsf.pagerank(
                graph, alpha=alpha, sources=some, eps=eps, progress=False
            )
            ends = torch.searchsorted(index[0], some[1:]).numpy()
            nodes, scores = (np.split(part.numpy(), ends) for part in (index[1], score))
            for user, reached, values in zip(some.tolist(), nodes, scores, strict=True):
                own = visited.indices[visited.indptr[user] : visited.indptr[user + 1]]
                before, factor[own] = factor[own], 0
                ranked = np.argpartition(-values * factor[reached], min(K, len(values)) - 1)[:K]
                found.append(np.stack([np.full(len(ranked), user), reached[ranked]]))
                factor[own] = before
        return torch.from_numpy(np.concatenate(found, axis=1)), None

    plain, rows = {"alpha": ALPHA, "degree_power": 0.0, "eps": 1e-5}, []
    for how, job, options in [
        ("by hand, with the defaults", by_hand, plain),
        ("by hand", by_hand, best),
        ("`candidates`, `exclude` and `top_k`", partial(ours, sources=users), best),
    ]:
        seconds, (index, _) = timed(partial(job, **options))
        rows.append([how, *options.values(), 100 * recall(index, hidden, users), seconds])
    header = ["masked and ranked", "`alpha`", "`degree_power`", "`eps`", f"recall at {K}, %", "s"]
    print_table(f"Recommending to all users of {label}, on one thread", header, rows)


def pairs() -> None:
    """A tenth of the edges are hidden, and scored beside as many random pairs."""
    label, matrix = named_graph("pubmed")
    size, (known, hidden) = matrix.shape[0], split(edge_index_of(scipy.sparse.triu(matrix)))
    random = torch.randint(size, hidden.shape, generator=torch.Generator().manual_seed(0))
    asked, is_edge = torch.cat([hidden, random], 1), np.repeat([1, 0], hidden.size(1))
    graph = tg_rsf.Graph(known, num_nodes=size, directed=False)
    sources, column = asked[0].unique(return_inverse=True)

    def by_solves(tol: float) -> Tensor:
        """Solve for 64 sources at a time. `exact` gives PageRank between roots of the degrees."""
        found, root = torch.empty(len(column)), graph.degree().clamp(min=1).sqrt()
        for first in range(0, len(sources), 64):
            some, here = sources[first : first + 64], column // 64 == first // 64
            x = torch.zeros(size, len(some))
            x[some, torch.arange(len(some))] = 1.0
            x = tg_rsf.exact(x, graph, alpha=ALPHA, add_self_loops=False, tol=tol, progress=False)
            found[here] = x[asked[1, here], column[here] - first]
        return found * root[asked[1]] / root[asked[0]]

    def pushed() -> Tensor:
        return tg_rsf.pagerank(graph, alpha=ALPHA, pairs=asked, progress=False)[1]

    rows = []
    jobs = {
        f"a solve for each source, `tol={tol:g}`": partial(by_solves, tol) for tol in (1e-5, 1e-2)
    }
    jobs["`pairs`"] = pushed
    results = {name: (seconds, jobs[name]()) for name, seconds in best_times(jobs, 5).items()}
    _, truth = next(iter(results.values()))
    for name, (seconds, found) in results.items():
        error = (found / truth - 1)[truth > 1e-6].abs().median()
        rows.append(
            [
                name,
                100 * roc_auc_score(is_edge, found),
                100 * float(error),
                seconds,
                seconds / results["`pairs`"][0],
            ]
        )
    header = ["scores", "AUC, %", "median error above 1e-6, %", "s", "times as long"]
    print_table(f"Scoring {len(column):,} pairs of {label}, on one thread", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, scores, recommend, pairs)
