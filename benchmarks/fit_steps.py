"""Fit the `STEPS_*` and `SWEEPS` coefficients of `_solve/plan.py` and `_linalg/sor.py` again.

For each kind of plan and each strength, bisection finds the fewest steps that leave an error of 1%
on each of the hardest graphs. A line in ln(s) is fitted to those, and raised until it covers all.
"""

import bisect
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
import torch
from harness import gaussian, grid_graph, print_table, relative_error, run_parts, sized

import tg_rsf
from tg_rsf._linalg import sor
from tg_rsf._linalg.polynomial import StepFit
from tg_rsf._solve import plan, route

ERROR, NODES, MOST_STEPS = 0.01, sized(4000, 200), 400
FITS = {name: fit for name, fit in (vars(plan) | vars(sor)).items() if isinstance(fit, StepFit)}


def hardest_graphs(directed: bool) -> Iterator[Any]:
    path = scipy.sparse.eye_array(NODES, k=1)
    if directed:
        yield path + scipy.sparse.eye_array(NODES, k=1 - NODES)
        # Beside known nodes one forest is exact on a cycle, but not on this.
        yield grid_graph(math.isqrt(NODES))
        return
    yield path + path.T
    yield grid_graph(math.isqrt(NODES))
    yield scipy.sparse.block_diag([1 - np.eye(5)] * (NODES // 5)).maximum(path + path.T)


def fewest_steps(job: Callable[..., torch.Tensor], name: str) -> tuple[float, int]:
    """Return the plan's own estimate of s, and the steps that the job turns out to need."""
    truth, seen = job(tol=1e-4), []
    mean = truth.mean(dim=0)

    def is_enough(steps: int) -> bool:
        def steps_needed(demand: plan.Demand) -> int:
            seen.append(demand.lowest)
            return steps

        def sweeps(lowest: float, *_: Any, usual: Any = sor.sweeps_for_any_graph) -> sor.Sweeps:
            seen.append(lowest)
            return sor.Sweeps(usual(lowest).omegas[:1] * (steps - 1) + (1.0,))

        patch = mock.patch.object(plan, "steps_needed", steps_needed)
        if name == "SWEEPS":
            patch = mock.patch.object(sor, "sweeps_for_any_graph", sweeps)
        with patch:
            return relative_error(job(seed=0) - mean, truth - mean) <= ERROR

    steps = bisect.bisect(range(MOST_STEPS), False, 1, key=is_enough)
    return seen[-1], steps


def jobs(name: str) -> Iterator[Callable[..., torch.Tensor]]:
    directed = name.endswith("_DIRECTED")
    for matrix in hardest_graphs(directed):
        # A matrix, and not a Graph, so that every call is planned anew.
        x = gaussian(matrix.shape[0], 8, dtype=torch.float64)
        options = {"edge_index": matrix.tocsr(), "directed": directed, "progress": False}
        if "KNOWN" in name:
            for share in sized([0.3, 0.1, 0.05], [0.3, 0.1]):
                known = np.random.default_rng(0).random(len(x)) < share
                yield partial(tg_rsf.interpolate, x, known, **options)
        else:
            for alpha in sized([0.2, 0.1, 0.05, 0.02] + [0.01, 0.003] * (not directed), [0.2, 0.1]):
                yield partial(tg_rsf.smooth, x, alpha=alpha, **options)


def fit(name: str) -> list[Any]:
    thresholds = {
        "LEAST_SIZE_TO_REDUCE": 0 if name in ("STEPS_REDUCED", "SWEEPS") else math.inf,
        "LEAST_SIZE_TO_SWEEP": 0 if name == "SWEEPS" else math.inf,
        "LEAST_SHARE_OF_COARSE_EDGES": 0,
        "STEPS_WORTH_A_FACTOR": math.inf,
    }
    with (
        mock.patch.multiple(route, **thresholds),
        mock.patch.object(sor, "WORK_WORTH_A_PROBE", math.inf),
        # Further rounds would make up for too few steps.
        mock.patch.object(plan.NoiseModel, "is_too_noisy", return_value=np.zeros(1, bool)),
    ):
        s, steps = np.array([fewest_steps(job, name) for job in jobs(name)]).T
    # Beside known nodes, a fit counts the steps of both sides.
    scaled = steps * (2 if "KNOWN" in name else 1) * s ** (1 if name.endswith("_DIRECTED") else 0.5)
    per_log = max(np.polyfit(-np.log(s), scaled, 1)[0], 0.0)
    # Steps are rounded up, so the line may fall short of a count by less than one.
    constant = (scaled * (1 - 0.5 / steps) + per_log * np.log(s)).max()
    used = FITS[name]
    ratios = (used.constant - used.per_log * np.log(s)) / scaled
    return [name, *used, constant, per_log, ratios.min(), ratios.max()]


def coefficients() -> None:
    header = ["constant", "per_log", "fitted constant", "fitted per_log"]
    header += ["steps taken over needed, least", "most"]
    print_table("Steps for an error of 1%", ["fit", *header], [fit(name) for name in FITS])


if __name__ == "__main__":
    run_parts(__doc__, coefficients)
