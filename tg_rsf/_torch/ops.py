"""Propagation as the compiler and the exporter see it.

Users' exported programs hold these schemas. Only ever append arguments, and give them defaults.
"""

from typing import Any

import torch
from torch import Tensor

from .._checks.options import make_options
from .autograd import Propagate, gradients, save_tensors
from .call import Call, Smoothing, Tensors
from .slot import GraphCache

_SYSTEM = "Tensor? edge_index, Tensor? edge_weight, Tensor? strength, Tensor seed, Tensor? token"
_OPTIONS = (
    "float value, bool teleports, float exponent, bool add_self_loops, float dropout, "
    "int? num_forests, int? steps, str? estimator, float? tol, bool? directed, bool progress, "
    "bool local, float fallback_tol, int? max_iter, Tensor? known=None, float fill_value=0.0, "
    "bool default_fill=False, bool default_node_dim=False"
)
# torch leaves out the last arguments where they have their defaults.
_REQUIRED, _DEFAULTS = 14, [None, 0.0, False, False]


def _flatten(call: Call, known: Tensor | None) -> tuple[Any, ...]:
    smoothing, options = call.smoothing, call.options
    estimator, solver = options.estimator, options.solver
    work = (
        (estimator.num_forests, estimator.steps, estimator.estimator) if estimator else (None,) * 3
    )
    return (
        *(smoothing.value, smoothing.teleports, smoothing.exponent, smoothing.add_self_loops),
        *(smoothing.dropout, *work, solver.tol if solver else None),
        *(options.directed, options.progress, options.local),
        *((solver.fallback_tol, solver.max_iter) if solver else (0.0, None)),
        *(known, smoothing.fill_value, smoothing.default_fill, smoothing.default_node_dim),
    )


def _unflatten(arguments: tuple[Any, ...]) -> tuple[Call, Tensors, bool]:
    """From the system, a flag, and the options."""
    edge_index, edge_weight, strength, seed, token, flag, *options = arguments
    known, *later = options[_REQUIRED:] + _DEFAULTS[len(options) - _REQUIRED :]
    smoothing = Smoothing(*options[:5], *later)
    call = Call(smoothing, make_options(*options[5:_REQUIRED]), GraphCache.find(token))
    return call, Tensors(edge_index, edge_weight, strength, seed, known), flag


@torch.library.custom_op(
    "tg_rsf::propagate",
    mutates_args=(),
    schema=f"(Tensor x, {_SYSTEM}, bool adjoint, {_OPTIONS}) -> Tensor",
)
def _propagate_op(x: Tensor, *arguments: Any) -> Tensor:
    call, tensors, transposed = _unflatten(arguments)
    return call.apply(x, tensors, transposed, transposed)


@torch.library.custom_op(
    "tg_rsf::parameter_gradients",
    mutates_args=(),
    schema=f"(Tensor grad, Tensor x, {_SYSTEM}, bool wants_weights, {_OPTIONS})"
    " -> (Tensor, Tensor)",
)
def _gradients_op(grad: Tensor, x: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    call, tensors, wants_weights = _unflatten(arguments)
    return call.parameter_gradients(x, grad, tensors, wants_weights)


@_propagate_op.register_fake
def _(x: Tensor, *arguments: Any) -> Tensor:
    return x.new_empty(x.shape)


@_gradients_op.register_fake
def _(grad: Tensor, x: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    _, edge_weight, strength, _, _, wants_weights = arguments[:6]
    models = edge_weight if wants_weights else None, strength
    return tuple(x.new_empty(0) if t is None else t.new_empty(t.shape) for t in models)


def _setup_op(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, edge_index, edge_weight, strength, seed, token, ctx.transposed, *options = inputs
    ctx.options, known = options[:_REQUIRED], options[_REQUIRED]
    save_tensors(ctx, x, Tensors(edge_index, edge_weight, strength, seed, known), token)


def _backward_op(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    x, *system, known, token = ctx.saved_tensors
    return gradients(
        ctx,
        ctx.transposed,
        lambda: _propagate_op(grad, *system, token, not ctx.transposed, *ctx.options, known),
        lambda weights: _gradients_op(grad, x, *system, token, weights, *ctx.options, known),
    )


_propagate_op.register_autograd(_backward_op, setup_context=_setup_op)


def run_call(x: Tensor, tensors: Tensors, call: Call) -> Tensor:
    """Apply the call to `x`, with its derivatives."""
    if not torch.compiler.is_compiling():
        return Propagate.apply(x, *tensors, call, False, False)
    token = None if call.cache is None else call.cache.token
    return _propagate_op(x, *tensors[:4], token, False, *_flatten(call, tensors.known))
