"""The options that every entry point shares, checked."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._checks.limits import MAX_STEPS
from .._checks.options import (
    check_directed,
    check_estimator,
    check_flag,
    check_integer,
    check_num_forests,
    check_real,
    check_seed,
)
from .._problem.options import Accuracy, EstimatorOptions, SolverOptions
from .convert import seed_tensor
from .slot import GraphSlot


@dataclass(frozen=True)
class Options:
    """How a call is to work. It estimates, or solves, or with both solves from an estimate.

    `seed` is the user's number, or its 64 bits as a tensor, which a compiled program need not read.
    `slot` keeps the prepared graph between calls.
    """

    estimator: EstimatorOptions | None
    solver: SolverOptions | None
    directed: bool | None
    progress: bool
    seed: int | Tensor | None = None
    slot: GraphSlot | None = None

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.estimator, self.solver)

    @property
    def local(self) -> bool:
        return any(part is not None and part.local for part in (self.estimator, self.solver))

    def seed_bits(self, needed: bool = False) -> Tensor:
        """Return the seed as a tensor. Without one, draw it if there is anything to sample."""
        if isinstance(self.seed, Tensor):
            return self.seed
        return seed_tensor(self.seed, needed or self.estimator is not None)

    # The compiler of older releases of torch cannot trace `dataclasses.replace`, hence these two.

    def with_accuracy(
        self, estimator: EstimatorOptions | None, solver: SolverOptions | None
    ) -> "Options":
        return Options(estimator, solver, self.directed, self.progress, self.seed, self.slot)

    def with_state(self, seed: int | Tensor | None, slot: GraphSlot | None) -> "Options":
        return Options(self.estimator, self.solver, self.directed, self.progress, seed, slot)

    def with_fixed_seed(self) -> "Options":
        """Return options under which several calls sample the same forests."""
        return self.with_state(self.seed_bits(), self.slot)


def check_options(
    num_forests: Any = None,
    steps: Any = None,
    estimator: Any = None,
    tol: Any = None,
    directed: Any = None,
    seed: Any = None,
    progress: Any = False,
    local: bool = False,
) -> Options:
    """Check the user's arguments. `local` says that the features are labels."""
    if estimator not in (None, "tree", "root"):
        raise ValueError(f"'estimator' is {estimator!r}. Pass 'tree', 'root' or None.")
    num_forests = None if num_forests is None else check_num_forests(num_forests)
    steps = None if steps is None else check_integer(steps, "steps", 0, MAX_STEPS)
    samples = tol is None or num_forests is not None or steps is not None
    sampling = EstimatorOptions(num_forests, steps, estimator, local) if samples else None
    solver = None if tol is None else SolverOptions(check_real(tol, "tol", 0, 1), local=local)
    directed = check_directed(directed)
    check_estimator(sampling, directed)
    return Options(sampling, solver, directed, check_flag(progress, "progress"), check_seed(seed))
