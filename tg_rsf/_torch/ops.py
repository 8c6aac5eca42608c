"""A call as torch sees it, with its derivatives.

Eager calls go through an autograd `Function`, since a custom op would give zeros under `jvp`, and
could not hand its set-up to the backward pass. The compiler and the exporter get custom ops.
Users' exported programs hold their schemas: only ever append arguments, and give them defaults.
"""

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple, Sequence  # noqa: UP035  torch 2.5 knows only this one.

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._checks.nodes import check_entry_mask, check_implied_nodes, masked_nodes
from .._problem.options import EstimatorOptions, SolverOptions
from .call import Call, Tensors
from .options import Smoothing, check_options
from .slot import GraphSlot

_NO_SECOND_DERIVATIVE = (
    "tg_rsf has no second derivative that involves 'edge_weight', 'q' or 'alpha'. "
    "Detach them, or differentiate once."
)
# Our ops work on the host, which a CUDA graph would capture once and never run again. Releases of
# torch that lack the tag also lack the argument that takes it.
HOST_OP: dict[str, Any] = (
    {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
)


def run_call(x: Tensor, tensors: Tensors, call: Call) -> Tensor:
    """Apply the call to `x`, with its derivatives."""
    if not torch.compiler.is_compiling():
        if not needs_autograd(x, *tensors):
            out = call.apply_without_graph(x, tensors)
            return call.apply(x, tensors, False, False) if out is None else out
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


def needs_autograd(*tensors: Tensor | None) -> bool:
    """Whether a call must go through its `Function`, which is a tenth of a small graph's time."""
    # torch has no public way to ask for this, so a test checks that the name still works.
    if torch._C._are_functorch_transforms_active():
        return True
    return any(
        t.requires_grad or type(t) is not Tensor or forward_ad.unpack_dual(t).tangent is not None
        for t in tensors
        if t is not None
    )


def _save_tensors(ctx: Any, x: Tensor, tensors: Tensors, *others: Tensor | None) -> None:
    """Keep the system's tensors, and x only if a parameter's gradient will need it."""
    learns = any(t is not None and t.requires_grad for t in (tensors.edge_weight, tensors.strength))
    ctx.save_for_backward(x if learns else None, *tensors, *others)


def _gradients(
    ctx: Any, transposed: bool, of_x: Callable[[], Tensor], of_parameters: Callable[[bool], Any]
) -> tuple[Tensor | None, ...]:
    """Compute the gradients that autograd wants. Its inputs begin with x and the `Tensors`."""
    wants_x, _, wants_weights, wants_strength, *others = ctx.needs_input_grad
    of_weights = of_strength = None
    if wants_weights or wants_strength:
        if transposed:
            raise RuntimeError(_NO_SECOND_DERIVATIVE)
        of_weights, of_strength = of_parameters(wants_weights)
    return (
        of_x() if wants_x else None,
        None,
        of_weights if wants_weights else None,
        of_strength if wants_strength else None,
        *[None] * len(others),
    )


class _ParameterGradients(torch.autograd.Function):
    """The gradients in the weights and the strength, which raise if differentiated again."""

    @staticmethod
    def forward(grad: Tensor, x: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
        *tensors, call, wants_weights = arguments
        return call.parameter_gradients(x, grad, Tensors(*tensors), wants_weights)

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


class Propagate(torch.autograd.Function):
    """A call as a node of autograd.

    Its inputs are x, the `Tensors`, the `Call`, whether the map is transposed, and whether this
    pass is a derivative. They are flat because autograd sees only tensors at the top level.
    It returns the result, and the rounds of steps that fix the linear map of its derivatives.
    """

    @staticmethod
    def forward(x: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
        *tensors, call, transposed, is_derivative = arguments
        return call.apply_with_rounds(x, Tensors(*tensors), transposed, is_derivative)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        x, *given, ctx.call, ctx.transposed, _ = inputs
        tensors = Tensors(*given)._replace(rounds=output[1])
        _save_tensors(ctx, x, tensors)
        ctx.save_for_forward(*tensors)
        # Otherwise `jvp` could not tell a constant from a tangent of zeros.
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: None) -> Any:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        x, *tensors = ctx.saved_tensors
        return _gradients(
            ctx,
            ctx.transposed,
            lambda: Propagate.apply(grad, *tensors, ctx.call, not ctx.transposed, True)[0],
            lambda weights: _ParameterGradients.apply(grad, x, *tensors, ctx.call, weights),
        )

    @staticmethod
    def jvp(ctx: Any, tangent: Any, *others: Any) -> tuple[Tensor, None]:
        if any(other is not None for other in others):
            raise RuntimeError(
                "tg_rsf has no forward-mode derivative in 'edge_weight', 'q' or 'alpha'. "
                "Use reverse mode."
            )
        return Propagate.apply(tangent, *ctx.saved_tensors, ctx.call, ctx.transposed, True)[0], None

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *arguments: Any) -> Any:
        *system, known, rounds, call, transposed, is_derivative = arguments
        of_x, *of_system, of_known, of_rounds = in_dims[:-3]
        if any(isinstance(dim, int) for dim in of_system):
            raise RuntimeError(
                "tg_rsf can map over 'x' only, with one graph, strength and seed. "
                "Loop over the others, and pass a 'seed' or randomness='same'."
            )
        if known is not None:
            known = known.unsqueeze(1) if of_known is None else known.movedim(of_known, 1)
        if rounds is not None:
            rounds = rounds.unsqueeze(0) if of_rounds is None else rounds.movedim(of_rounds, 0)
        if of_x is None:
            # One gradient may be shared by passes that each took rounds of their own.
            x, of_x = x.expand(info.batch_size, *x.shape), 0
        rest = *system, known, rounds, call, transposed, is_derivative
        return Propagate.apply(x.movedim(of_x, 1), *rest), (1, 0)


# `apply` asks for this at every call, which is a tenth of the work on a small graph.
vars(Propagate.forward)["__signature__"] = inspect.signature(Propagate.forward)


# The same map as custom ops, whose arguments must be tensors and plain values.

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
        flat.num_forests, flat.steps, flat.estimator, flat.tol, flat.directed, None, flat.progress
    )
    if flat.tol is not None:
        solver = SolverOptions(flat.tol, flat.fallback_tol, flat.max_iter)
        options = options.with_accuracy(options.estimator, solver)
    if flat.local:
        options = options.for_labels()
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
    before = arguments[:_NUM_SYSTEM]
    rounds, *after = arguments[_NUM_SYSTEM:]
    call, tensors, transposed = _unflatten((*before, *after))
    is_derivative = transposed or rounds is not None
    return call.apply_with_rounds(x, tensors._replace(rounds=rounds), transposed, is_derivative)


def _result_alone(x: Tensor, *arguments: Any) -> Tensor:
    return _propagate_op(x, *arguments[:_NUM_SYSTEM], None, *arguments[_NUM_SYSTEM:])[0]


# Programs hold this op, whose one result is the propagated x.
torch.library.define(
    "tg_rsf::propagate",
    f"(Tensor x, {_SYSTEM}, bool adjoint, {_OPTIONS}) -> Tensor",
    tags=(torch.Tag.pt2_compliant_tag, *HOST_OP.get("tags", ())),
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
    tensors = Tensors(edge_index, edge_weight, strength, seed, known, output[1])
    _save_tensors(ctx, x, tensors, token)


def _backward_op(ctx: Any, grad: Tensor, _: Any) -> tuple[Tensor | None, ...]:
    x, *system, known, rounds, token = ctx.saved_tensors
    return _gradients(
        ctx,
        ctx.transposed,
        lambda: _propagate_op(
            grad, *system, token, rounds, not ctx.transposed, *ctx.options, known
        )[0],
        lambda weights: _gradients_op(grad, x, *system, token, weights, *ctx.options, known),
    )


_propagate_op.register_autograd(_backward_op, setup_context=_setup_op)


@torch.library.custom_op("tg_rsf::edges_for_shape", mutates_args=(), **HOST_OP)
def edges_for_shape(edge_index: Tensor, shape: Sequence[int]) -> Tensor:
    """Run `check_implied_nodes` in a compiled program, which drops an op without a result."""
    check_implied_nodes(edge_index, shape)
    return edge_index.clone()


edges_for_shape.register_fake(lambda edge_index, shape: torch.empty_like(edge_index))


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
