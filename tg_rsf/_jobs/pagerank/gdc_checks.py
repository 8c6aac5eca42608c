"""The arguments of graph diffusion convolution, in the form that PyG's GDC takes them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._checks.limits import MAX_MAGNITUDE, MAX_NODES, MIN_MAGNITUDE
from ..._checks.options import check_integer, check_real
from ..._checks.strength import check_alpha
from ..._checks.tensors import as_tensor, first_bad, to_array
from ..._runtime.arrays import Array
from ..diffusion import poisson_probabilities
from .checks import check_eps
from .push import Diffusion, PageRank

MOST_TERMS = 10_000
_NORMALIZATIONS = ["sym", "col", "row", None]
# Each method has the keys that it needs, and those that it takes besides.
_DIFFUSIONS = {
    "ppr": (["alpha"], ["eps"]),
    "heat": (["t"], ["eps"]),
    "coeff": (["coeffs"], ["eps"]),
}
_SPARSIFICATIONS = {"topk": (["k", "dim"], []), "threshold": ([], ["eps", "avg_degree"])}


class Sparsification(NamedTuple):
    """Which entries to keep. At most one of `k`, `threshold` and `avg_degree` is set."""

    k: int = 0
    dim: int = 0
    threshold: float = 0.0
    avg_degree: float = 0.0


class GdcOptions(NamedTuple):
    """The checked arguments of `SparseGDC`. `eps` is the push's tolerance, if the user gave one."""

    self_loop_weight: float
    normalization_in: str | None
    normalization_out: str | None
    diffusion: Diffusion
    t: float | None
    eps: float | None
    keep: Sparsification

    @property
    def by_column(self) -> bool:
        """Whether to push for columns. With a choice, take the side on which mass is conserved."""
        return self.keep.dim == 0 if self.keep.k else self.normalization_in != "row"


def check_gdc(loop: Any, inward: Any, outward: Any, diffusion: Any, keep: Any) -> GdcOptions:
    """Check the arguments of `SparseGDC`, which come in its order."""
    loop = 0.0 if loop is None else loop
    return GdcOptions(
        check_real(loop, "self_loop_weight", 0, MAX_MAGNITUDE, closed=True),
        _check_choice(inward, "'normalization_in'", _NORMALIZATIONS),
        _check_choice(outward, "'normalization_out'", _NORMALIZATIONS),
        _check_diffusion(diffusion),
        float(diffusion["t"]) if "t" in diffusion else None,
        None if diffusion.get("eps") is None else check_eps(diffusion["eps"]),
        _check_sparsification(keep),
    )


def _check_choice(value: Any, name: str, choices: list[Any]) -> Any:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} is {value!r}. Pass one of {choices}.")
    return value


def _method(options: Any, name: str, methods: Mapping[str, tuple[list[str], list[Any]]]) -> str:
    if not isinstance(options, Mapping):
        raise TypeError(f"'{name}' is {options!r}. Pass a dict with a 'method'.")
    method = _check_choice(options.get("method"), f"The 'method' of '{name}'", list(methods))
    needed, optional = methods[method]
    if missing := [key for key in needed if key not in options]:
        raise ValueError(f"'{name}' lacks {missing[0]!r}, which {method!r} needs. Add it.")
    if unknown := [key for key in options if key not in ["method", *needed, *optional]]:
        raise ValueError(
            f"'{name}' has {unknown[0]!r}, but {method!r} takes only {needed + optional}. "
            "Leave it out."
        )
    return method


def heat_coefficients(t: float) -> Array:
    """Return those of the walk's powers. Beyond eight standard deviations they no longer count."""
    return poisson_probabilities(t, np.arange(math.ceil(t + 8 * math.sqrt(t) + 16)))


def _check_diffusion(options: Any) -> Diffusion:
    method = _method(options, "diffusion_kwargs", _DIFFUSIONS)
    if method == "ppr":
        return PageRank(check_alpha(options["alpha"]), restarts=False)
    if method == "heat":
        return heat_coefficients(check_real(options["t"], "t", 0, MOST_TERMS))
    coeffs = to_array(as_tensor(options["coeffs"], "coeffs")).astype(np.float64)
    in_range = (np.abs(coeffs) < MAX_MAGNITUDE).all() and coeffs.max(initial=0) > MIN_MAGNITUDE
    if coeffs.ndim != 1 or coeffs.size > MOST_TERMS or not in_range:
        raise ValueError(
            f"'coeffs' is {np.array2string(coeffs, threshold=8)}. Pass a list of 1 to "
            f"{MOST_TERMS:,} finite numbers, at least one of them positive."
        )
    return coeffs


def check_edge_attr(edge_attr: Any) -> Tensor:
    """GDC takes its weights from `edge_attr`, which may well hold something else."""
    weight, way_out = as_tensor(edge_attr, "edge_attr"), "or delete it with 'del data.edge_attr'."
    if weight.dim() == 0 or weight.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"'edge_attr' has shape {list(weight.shape)}, not one weight for each edge. "
            f"Keep one column, {way_out}"
        )
    values = to_array(weight)
    if (bad := ~((values >= 0) & np.isfinite(values))).any():
        raise ValueError(
            f"'edge_attr' holds {first_bad(values, bad)}, but weights must be finite and at least "
            f"0. Clamp it, {way_out}"
        )
    return weight


def _check_sparsification(options: Any) -> Sparsification:
    if _method(options, "sparsification_kwargs", _SPARSIFICATIONS) == "topk":
        k = check_integer(options["k"], "k", 1, MAX_NODES)
        return Sparsification(k, check_integer(options["dim"], "dim", 0, 1))
    if "eps" in options:
        threshold = check_real(options["eps"], "eps", 0, MAX_MAGNITUDE, closed=True)
        return Sparsification(threshold=threshold)
    if "avg_degree" not in options:
        raise ValueError(
            "'sparsification_kwargs' has neither 'eps' nor 'avg_degree'. Add one of them."
        )
    degree = check_real(options["avg_degree"], "avg_degree", 1, MAX_NODES, closed=True)
    return Sparsification(avg_degree=degree)
