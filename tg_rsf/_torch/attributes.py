"""The sampling options of layers and transforms."""

import hashlib
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from torch import Tensor

from .._checks.options import check_seed
from .._checks.tensors import to_array
from .options import Options, check_options

F = TypeVar("F", bound=Callable[..., None])

_SHOWN = ("num_forests", "steps", "estimator", "tol", "directed", "seed")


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
        return check_options(
            self.num_forests,
            self.steps,
            self.estimator,
            self.tol,
            self.directed,
            self.seed,
            self.progress,
            self._local,
        )

    def _describe(self, **defaults: Any) -> str:
        """Return the `repr`: these attributes and the options, unless at their defaults."""
        defaults.update(dict.fromkeys(_SHOWN))
        texts = {name: describe(getattr(self, name)) for name in defaults}
        shown = [f"{name}={text}" for name, text in texts.items() if text != repr(defaults[name])]
        return f"{type(self).__name__}({', '.join(shown)})"
