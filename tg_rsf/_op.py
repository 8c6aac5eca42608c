"""Propagation as an operator of torch.

The compiler and the exporter see two custom ops. Eager calls go through `autograd.Function`
instead, since a custom op gives zeros under `jvp`, and could not hand its graph to the backward
pass. Both share one backward formula.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from ._call import Call, Smoothing
from ._core.plan import Sampling
from ._graph import Slot

_SCHEMA_TYPES: dict[Any, str] = {
    bool: "bool",
    float: "float",
    bool | None: "bool?",
    int | None: "int?",
    float | None: "float?",
    str | None: "str?",
}
_OPTIONS = ", ".join(
    f"{_SCHEMA_TYPES[f.type]} {f.name}" for f in fields(Smoothing) + fields(Sampling)
)
_SYSTEM = "Tensor? edge_index, Tensor? edge_weight, Tensor? strength, Tensor seed"
_SMOOTHING_NAMES = tuple(f.name for f in fields(Smoothing))
_SAMPLING_NAMES = tuple(f.name for f in fields(Sampling))

_NO_SECOND_DERIVATIVE = (
    "tg_rsf has no second derivative that involves 'edge_weight', 'q' or 'alpha'. "
    "Detach them, or differentiate once."
)


@dataclass(frozen=True)
class Settings:
    """All of a call that is not a tensor."""

    slot: Slot | None
    smoothing: Smoothing
    sampling: Sampling
    adjoint: bool = False
    is_derivative: bool = False

    def call(self, x: Tensor, system: tuple[Any, ...]) -> Call:
        edge_index, edge_weight, strength, seed = system
        slot = self.slot or Slot(named=False)
        options = self.smoothing, self.sampling
        return Call(x.size(0), edge_index, edge_weight, strength, seed, slot, *options)


def _unflatten(token: Tensor | None, options: tuple[Any, ...]) -> Settings:
    split = len(_SMOOTHING_NAMES)
    return Settings(Slot.find(token), Smoothing(*options[:split]), Sampling(*options[split:]))


def _save(ctx: Any, inputs: tuple[Any, ...]) -> None:
    """Keep the system's tensors, and x only if a parameter's gradient will need it."""
    x, _, edge_weight, strength = inputs[:4]
    learns = any(t is not None and t.requires_grad for t in (edge_weight, strength))
    ctx.save_for_backward(x if learns else None, *inputs[1:])


def _gradients(
    ctx: Any, adjoint: bool, of_x: Callable[[], Tensor], of_parameters: Callable[[bool], Any]
) -> tuple[Tensor | None, ...]:
    wants_x, _, wants_weights, wants_strength = ctx.needs_input_grad[:4]
    of_weights = of_strength = None
    if wants_weights or wants_strength:
        if adjoint:
            raise RuntimeError(_NO_SECOND_DERIVATIVE)
        of_weights, of_strength = of_parameters(wants_weights)
    return (
        of_x() if wants_x else None,
        None,
        of_weights if wants_weights else None,
        of_strength if wants_strength else None,
    )


@torch.library.custom_op(
    "tg_rsf::propagate",
    mutates_args=(),
    schema=f"(Tensor x, {_SYSTEM}, Tensor? token, bool adjoint, {_OPTIONS}) -> Tensor",
)
def _propagate_op(x: Tensor, *arguments: Any) -> Tensor:
    token, adjoint = arguments[4:6]
    return _unflatten(token, arguments[6:]).call(x, arguments[:4]).apply(x, adjoint, adjoint)


@torch.library.custom_op(
    "tg_rsf::parameter_gradients",
    mutates_args=(),
    schema=f"(Tensor grad, Tensor x, {_SYSTEM}, Tensor? token, bool wants_weights, {_OPTIONS})"
    " -> (Tensor, Tensor)",
)
def _gradients_op(grad: Tensor, x: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    token, wants_weights = arguments[4:6]
    call = _unflatten(token, arguments[6:]).call(x, arguments[:4])
    return call.parameter_gradients(x, grad, wants_weights)


@_propagate_op.register_fake
def _(x: Tensor, *arguments: Any) -> Tensor:
    return x.new_empty(x.shape)


@_gradients_op.register_fake
def _(grad: Tensor, x: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    _, edge_weight, strength, _, _, wants_weights = arguments[:6]
    models = edge_weight if wants_weights else None, strength
    return tuple(x.new_empty(0) if t is None else t.new_empty(t.shape) for t in models)


def _setup_op(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _save(ctx, inputs[:6])
    ctx.adjoint, ctx.options = inputs[6], inputs[7:]


def _backward_op(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    x, *system = ctx.saved_tensors
    found = _gradients(
        ctx,
        ctx.adjoint,
        lambda: _propagate_op(grad, *system, not ctx.adjoint, *ctx.options),
        lambda wants_weights: _gradients_op(grad, x, *system, wants_weights, *ctx.options),
    )
    return found + (None,) * (len(ctx.needs_input_grad) - len(found))


_propagate_op.register_autograd(_backward_op, setup_context=_setup_op)


class _ParameterGradients(torch.autograd.Function):
    """A node of its own, so that differentiating it again raises, and does not give zeros."""

    @staticmethod
    def forward(grad: Tensor, x: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
        *system, settings, wants_weights = arguments
        return settings.call(x, system).parameter_gradients(x, grad, wants_weights)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> Any:
        raise RuntimeError(_NO_SECOND_DERIVATIVE)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        results = []
        for k in range(info.batch_size):
            pairs = zip(arguments, in_dims, strict=True)
            one = [a.select(dim, k) if isinstance(dim, int) else a for a, dim in pairs]
            results.append(_ParameterGradients.apply(*one))
        return tuple(torch.stack(parts) for parts in zip(*results, strict=True)), (0, 0)


class _Propagate(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, *arguments: Any) -> Tensor:
        *system, settings = arguments
        return settings.call(x, system).apply(x, settings.adjoint, settings.is_derivative)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _save(ctx, inputs[:5])
        ctx.save_for_forward(*inputs[1:5])
        ctx.settings = inputs[5]
        # Otherwise `jvp` could not tell a constant from a tangent of zeros.
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> Any:
        if grad is None:
            return (None,) * 6
        x, *system = ctx.saved_tensors
        settings = ctx.settings
        mirrored = replace(settings, adjoint=not settings.adjoint, is_derivative=True)
        found = _gradients(
            ctx,
            settings.adjoint,
            lambda: _Propagate.apply(grad, *system, mirrored),
            lambda wants_weights: _ParameterGradients.apply(
                grad, x, *system, settings, wants_weights
            ),
        )
        return *found, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Any, *others: Any) -> Tensor:
        if any(other is not None for other in others):
            raise RuntimeError(
                "tg_rsf has no forward-mode derivative in 'edge_weight', 'q' or 'alpha'. "
                "Use reverse mode."
            )
        settings = replace(ctx.settings, is_derivative=True)
        return _Propagate.apply(tangent, *ctx.saved_tensors, settings)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *arguments: Any) -> tuple[Tensor, int]:
        if any(isinstance(dim, int) for dim in in_dims[1:]):
            raise RuntimeError(
                "tg_rsf can map over 'x' only, with one graph, strength and seed. "
                "Loop over the others, and pass a 'seed' or randomness='same'."
            )
        return _Propagate.apply(x.movedim(in_dims[0], 1), *arguments), 1


# `apply` asks for this at every call, which is a tenth of the work on a small graph.
vars(_Propagate.forward)["__signature__"] = inspect.signature(_Propagate.forward)


def apply_operator(x: Tensor, system: tuple[Any, ...], settings: Settings) -> Tensor:
    """Propagate `x` through the system (edge_index, edge_weight, strength, seed)."""
    if not torch.compiler.is_compiling():
        if settings.slot is None:
            settings = Settings(Slot(named=False), settings.smoothing, settings.sampling)
        return _Propagate.apply(x, *system, settings)
    options = [getattr(settings.smoothing, name) for name in _SMOOTHING_NAMES]
    options += [getattr(settings.sampling, name) for name in _SAMPLING_NAMES]
    token = None if settings.slot is None else settings.slot.token
    return _propagate_op(x, *system, token, False, *options)
