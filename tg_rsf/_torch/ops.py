"""Propagation as the compiler and the exporter see it.

Users' exported programs hold these schemas. Only ever append arguments, and give them defaults.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks.nodes import check_entry_mask, check_implied_nodes, masked_nodes
from .._problem.options import EstimatorOptions, SolverOptions
from .autograd import Propagate, gradients, needs_autograd, save_tensors
from .call import Call, Tensors
from .options import Smoothing, check_options
from .slot import GraphSlot

# What the compiler has to know about every one of our custom ops.

# The ops work on the host, which a CUDA graph would capture once and never run again. Releases of
# torch that lack the tag also lack the argument that takes it.
HOST_OP: dict[str, Any] = (
    {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
)


_SYSTEM = "Tensor? edge_index, Tensor? edge_weight, Tensor? strength, Tensor seed, Tensor? token"
_NUM_SYSTEM = _SYSTEM.count("Tensor")
_OPTIONS = (
    "float value, bool teleports, float exponent, bool add_self_loops, float dropout, "
    "int? num_forests, int? steps, str? estimator, float? tol, bool? directed, bool progress, "
    "bool local, float fallback_tol, int? max_iter, Tensor? known=None, float fill_value=0.0, "
    "bool default_fill=False, bool default_node_dim=False"
)


class _Flat(NamedTuple):
    """The options as the ops take them. torch leaves out the last ones at their defaults."""

    value: float
    teleports: bool
    exponent: float
    add_self_loops: bool
    dropout: float
    num_forests: int | None
    steps: int | None
    estimator: str | None
    tol: float | None
    directed: bool | None
    progress: bool
    local: bool
    fallback_tol: float
    max_iter: int | None
    known: Tensor | None = None
    fill_value: float = 0.0
    # Nothing reads these two, but stored programs pass them.
    default_fill: bool = False
    default_node_dim: bool = False


_KNOWN = _Flat._fields.index("known")


def _flatten(call: Call, known: Tensor | None) -> tuple[Any, ...]:
    """Return the fields of `_Flat` as a plain tuple, which the compiler can trace."""
    smoothing = call.smoothing
    options = call.options
    work = options.estimator or EstimatorOptions()
    solver = options.solver
    return (
        # A strength that is a tensor is an argument of its own, and the number is then ignored.
        smoothing.value if smoothing.tensor is None else 0.5,
        smoothing.teleports,
        smoothing.exponent,
        smoothing.add_self_loops,
        smoothing.dropout,
        work.num_forests,
        work.steps,
        work.estimator,
        solver.tol if solver else None,
        options.directed,
        options.progress,
        options.local,
        solver.fallback_tol if solver else 0.0,
        solver.max_iter if solver else None,
        known,
        smoothing.fill_value,
    )


def _unflatten(arguments: tuple[Any, ...]) -> tuple[Call, Tensors, bool]:
    """Rebuild a call, its tensors and the op's own flag from the op's flat arguments.

    Programs that were exported earlier pass fewer, so defaults fill the rest.
    """
    edge_index, edge_weight, strength, seed, token, flag, *rest = arguments
    flat = _Flat(*rest)
    smoothing = Smoothing(**{field.name: getattr(flat, field.name) for field in fields(Smoothing)})
    options = check_options(
        flat.num_forests,
        flat.steps,
        flat.estimator,
        flat.tol,
        flat.directed,
        None,
        flat.progress,
        flat.local,
    )
    if flat.tol is not None:
        solver = SolverOptions(flat.tol, flat.fallback_tol, flat.max_iter, flat.local)
        options = options.with_accuracy(options.estimator, solver)
    call = Call(smoothing, options, GraphSlot.find(token))
    return call, Tensors(edge_index, edge_weight, strength, seed, flat.known), flag


@torch.library.custom_op(
    "tg_rsf::propagate_with_rounds",
    mutates_args=(),
    schema=f"(Tensor x, {_SYSTEM}, Tensor? rounds, bool adjoint, {_OPTIONS}) -> (Tensor, Tensor)",
    **HOST_OP,
)
def _propagate_op(x: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    """Return the result, and the rounds of steps that its derivatives must take too."""
    before, (rounds, *after) = arguments[:_NUM_SYSTEM], arguments[_NUM_SYSTEM:]
    call, tensors, transposed = _unflatten((*before, *after))
    is_derivative = transposed or rounds is not None
    return call.apply_with_rounds(x, tensors._replace(rounds=rounds), transposed, is_derivative)


def _result_alone(x: Tensor, *arguments: Any) -> Tensor:
    return _propagate_op(x, *arguments[:_NUM_SYSTEM], None, *arguments[_NUM_SYSTEM:])[0]


# Programs hold this op, whose one result is the propagated x.
torch.library.define(
    "tg_rsf::propagate",
    f"(Tensor x, {_SYSTEM}, bool adjoint, {_OPTIONS}) -> Tensor",
    tags=torch.Tag.pt2_compliant_tag,
)
torch.library.impl("tg_rsf::propagate", "CompositeImplicitAutograd", _result_alone)


@torch.library.custom_op(
    "tg_rsf::parameter_gradients",
    mutates_args=(),
    schema=f"(Tensor grad, Tensor x, {_SYSTEM}, bool wants_weights, {_OPTIONS})"
    " -> (Tensor, Tensor)",
    **HOST_OP,
)
def _gradients_op(grad: Tensor, x: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    call, tensors, wants_weights = _unflatten(arguments)
    return call.parameter_gradients(x, grad, tensors, wants_weights)


@_propagate_op.register_fake
def _(x: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), torch.empty(x.shape[1:], dtype=torch.int64, device="cpu")


@_gradients_op.register_fake
def _(grad: Tensor, x: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    _, edge_weight, strength, _, _, wants_weights = arguments[:6]
    models = edge_weight if wants_weights else None, strength
    return tuple(x.new_empty(0) if t is None else t.new_empty(t.shape) for t in models)


def _setup_op(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    x, edge_index, edge_weight, strength, seed, token, _, ctx.transposed, *options = inputs
    ctx.options = options[:_KNOWN]
    known = options[_KNOWN]
    save_tensors(ctx, x, Tensors(edge_index, edge_weight, strength, seed, known, output[1]), token)


def _backward_op(ctx: Any, grad: Tensor, _: Any) -> tuple[Tensor | None, ...]:
    x, *system, known, rounds, token = ctx.saved_tensors
    return gradients(
        ctx,
        ctx.transposed,
        lambda: _propagate_op(
            grad, *system, token, rounds, not ctx.transposed, *ctx.options, known
        )[0],
        lambda weights: _gradients_op(grad, x, *system, token, weights, *ctx.options, known),
    )


_propagate_op.register_autograd(_backward_op, setup_context=_setup_op)


@torch.library.custom_op("tg_rsf::edges_for_shape", mutates_args=(), **HOST_OP)
def edges_for_shape(edge_index: Tensor, shape: list[int]) -> Tensor:
    """Run `check_implied_nodes` in a compiled program, which drops an op without a result."""
    check_implied_nodes(edge_index, shape)
    return edge_index.clone()


edges_for_shape.register_fake(lambda edge_index, shape: torch.empty_like(edge_index))


def run_call(x: Tensor, tensors: Tensors, call: Call) -> Tensor:
    """Apply the call to `x`, with its derivatives."""
    if not torch.compiler.is_compiling():
        if not needs_autograd(x, *tensors):
            return call.apply(x, tensors, False, False)
        return Propagate.apply(x, *tensors, call, False, False)[0]
    token = None if call.slot is None else call.slot.token
    return torch.ops.tg_rsf.propagate.default(
        x,
        tensors.edge_index,
        tensors.edge_weight,
        tensors.strength,
        tensors.seed,
        token,
        False,
        *_flatten(call, tensors.known),
    )


# Masks of entries, in a form that the compiler can trace. Exported programs hold the op.


def _node_mask(ids: Tensor, size: int, name: str) -> Tensor:
    flags = torch.zeros(size, dtype=torch.bool, device=ids.device)
    return flags.index_fill(0, masked_nodes(ids, size, name), True)


_mask_op = torch.library.custom_op(
    "tg_rsf::node_mask",
    _node_mask,
    mutates_args=(),
    schema="(Tensor ids, SymInt size, str name) -> Tensor",
    **HOST_OP,
)


_mask_op.register_fake(lambda ids, size, name: ids.new_empty(size, dtype=torch.bool))


def as_entry_mask(mask: Any, x: Tensor, name: str) -> Tensor:
    """Turn node ids, or booleans for each node or entry, into booleans that broadcast to `x`."""
    chosen = check_entry_mask(mask, x, name).to(x.device)
    if chosen.dtype != torch.bool:
        chosen = _mask_op(chosen, x.size(0), name)
    return (
        chosen if chosen.shape == x.shape else chosen.reshape((x.size(0),) + (1,) * (x.dim() - 1))
    )
