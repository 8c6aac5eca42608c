"""The derivatives of a call, and its way into autograd when it runs eagerly.

A custom op would give zeros under `jvp`, and could not hand its set-up to the backward pass.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .call import Tensors

_NO_SECOND_DERIVATIVE = (
    "tg_rsf has no second derivative that involves 'edge_weight', 'q' or 'alpha'. "
    "Detach them, or differentiate once."
)


def needs_autograd(*tensors: Tensor | None) -> bool:
    """Whether a call must go through its `Function`, which is a tenth of a small graph's time."""
    # torch has no public way to ask for either, so a test checks that both names still work.
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return True
    return any(t is not None and (t.requires_grad or type(t) is not Tensor) for t in tensors)


def save_tensors(ctx: Any, x: Tensor, tensors: Tensors, *others: Tensor | None) -> None:
    """Keep the system's tensors, and x only if a parameter's gradient will need it."""
    learns = any(t is not None and t.requires_grad for t in (tensors.edge_weight, tensors.strength))
    ctx.save_for_backward(x if learns else None, *tensors, *others)


def gradients(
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
        save_tensors(ctx, x, tensors)
        ctx.save_for_forward(*tensors)
        # Otherwise `jvp` could not tell a constant from a tangent of zeros.
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: None) -> Any:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        x, *tensors = ctx.saved_tensors
        return gradients(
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
