"""The options that every entry point shares, checked.

`Smoothing` says which linear map a call applies, and `Options` how it is to be computed. Layers and
transforms keep theirs as plain attributes, by `SamplingOptions`, because users store them.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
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
from .._checks.strength import check_alpha, check_q_values, choose_strength
from .._checks.tensors import to_array
from .._problem.options import Accuracy, EstimatorOptions, SolverOptions
from .._problem.system import Strength, Teleport
from .convert import seed_tensor
from .slot import GraphSlot

F = TypeVar("F", bound=Callable[..., None])

# These options change a result, so a `repr` shows them.
_SHOWN = ("num_forests", "steps", "estimator", "tol", "directed", "seed")


@dataclass(frozen=True)
class Smoothing:
    """`value` is q, or if `teleports` the teleport probability. A tensor's values are checked late.

    Beside known nodes `value` is a teleport probability, which may be zero, and `fill_value` is
    the result where none of them reaches.
    """

    value: float | Tensor = 1.0
    teleports: bool = False
    exponent: float = 0.5
    add_self_loops: bool = True
    dropout: float = 0.0
    fill_value: float = 0.0

    @property
    def tensor(self) -> Tensor | None:
        """The value if it is a tensor, which autograd then has to see."""
        return self.value if isinstance(self.value, Tensor) else None

    def strength(self, num_nodes: int, tensor: Tensor | None = None) -> Strength:
        """Check the value, or the `tensor` that autograd passed on in its place."""
        value = self.value if tensor is None else tensor
        if self.teleports:
            return Teleport(check_alpha(value), self.exponent, self.add_self_loops)
        return check_q_values(value, num_nodes)


def choose_smoothing(
    q: Any,
    alpha: Any,
    add_self_loops: Any,
    exponent: float = 0.5,
    dropout: float = 0.0,
) -> Smoothing:
    """Check the user's `q` or `alpha`, as far as a compiled program can."""
    value, teleports = choose_strength(q, alpha)
    loops = check_flag(add_self_loops, "add_self_loops")
    return Smoothing(value, teleports, exponent, loops, dropout)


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

    # The compiler of older releases of torch cannot trace `dataclasses.replace`, hence these.

    def with_accuracy(
        self, estimator: EstimatorOptions | None, solver: SolverOptions | None
    ) -> "Options":
        return Options(estimator, solver, self.directed, self.progress, self.seed, self.slot)

    def with_state(self, seed: int | Tensor | None, slot: GraphSlot | None) -> "Options":
        return Options(self.estimator, self.solver, self.directed, self.progress, seed, slot)

    def for_labels(self) -> "Options":
        """Return the same options with `local` set, for features that are labels."""
        work = self.estimator
        if work is not None:
            work = EstimatorOptions(work.num_forests, work.steps, work.estimator, local=True)
        solver = self.solver
        if solver is not None:
            solver = SolverOptions(solver.tol, solver.fallback_tol, solver.max_iter, local=True)
        return self.with_accuracy(work, solver)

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
) -> Options:
    """Check the user's arguments."""
    if estimator not in (None, "tree", "root"):
        raise ValueError(f"'estimator' is {estimator!r}. Pass 'tree', 'root' or None.")
    num_forests = None if num_forests is None else check_num_forests(num_forests)
    steps = None if steps is None else check_integer(steps, "steps", 0, MAX_STEPS)
    samples = tol is None or num_forests is not None or steps is not None
    sampling = EstimatorOptions(num_forests, steps, estimator) if samples else None
    solver = None if tol is None else SolverOptions(check_real(tol, "tol", 0, 1))
    directed = check_directed(directed)
    check_estimator(sampling, directed)
    return Options(sampling, solver, directed, check_flag(progress, "progress"), check_seed(seed))


def describe(value: Any) -> str:
    """Return a `repr` that changes whenever the value does, as PyG finds stale data by it."""
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(describe(item) for item in value)}]"
    if not isinstance(value, (Tensor, np.ndarray, np.generic)):
        return repr(value)
    values = to_array(value) if isinstance(value, Tensor) else np.asarray(value)
    if values.size == 1:
        return repr(values.item())
    digest = hashlib.sha256(values.tobytes()).hexdigest()[:12]
    return f"tensor(shape={list(values.shape)}, sha256={digest})"


def without_iterations(*names: str) -> Callable[[F], F]:
    """Make a constructor say why it lacks these arguments, by which PyG's class counts steps."""

    def decorate(init: F) -> F:
        @wraps(init)
        def checked_init(self: Any, *arguments: Any, **options: Any) -> None:
            if given := [name for name in names if name in options]:
                raise TypeError(
                    f"{type(self).__name__} has no '{given[0]}': it gives the limit of PyG's "
                    "iteration, as if that ran for ever. Leave it out. To bound the error, pass "
                    "'tol'; for a fixed number of hops, use tg_rsf.diffuse."
                )
            init(self, *arguments, **options)

        return cast(F, checked_init)

    return decorate


class SamplingOptions:
    """Keeps the options as plain attributes, so that a pickle names no internal class."""

    _local = False

    def _set_options(
        self,
        num_forests: int | None,
        steps: int | None,
        estimator: str | None,
        tol: float | None,
        directed: bool | None,
        seed: int | None,
        progress: bool,
    ) -> None:
        checked = check_options(num_forests, steps, estimator, tol, directed, seed, progress)
        work = checked.estimator
        self.num_forests = work.num_forests if work else None
        self.steps = work.steps if work else None
        self.estimator = estimator
        self.tol = checked.solver.tol if checked.solver else None
        self.directed = checked.directed
        self.progress = checked.progress
        self.seed = check_seed(seed)

    def _options(self) -> Options:
        """Check the attributes again, since the user may have changed them."""
        options = check_options(
            self.num_forests,
            self.steps,
            self.estimator,
            self.tol,
            self.directed,
            self.seed,
            self.progress,
        )
        return options.for_labels() if self._local else options

    def _describe(self, **defaults: Any) -> str:
        """Return the `repr`: these attributes and the options, unless at their defaults."""
        defaults.update(dict.fromkeys(_SHOWN))
        texts = {name: describe(getattr(self, name)) for name in defaults}
        shown = [f"{name}={text}" for name, text in texts.items() if text != repr(defaults[name])]
        return f"{type(self).__name__}({', '.join(shown)})"
