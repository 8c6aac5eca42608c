"""The sampling options of layers and transforms."""

import hashlib
from typing import Any

import numpy as np
from torch import Tensor

from .._checks.options import check_seed
from .._checks.tensors import to_array
from .options import Options, check_options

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
        self.num_forests, self.steps = (work.num_forests, work.steps) if work else (None, None)
        self.estimator, self.tol = estimator, checked.solver.tol if checked.solver else None
        self.directed, self.progress = checked.directed, checked.progress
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
