"""Counters that the threads of one kernel share, for which numba has nothing on the CPU.

Each operation is sequentially consistent. So a thread that sees a count also sees all that was
written before the count was raised, on ARM as well as on x86.
"""

from typing import Any

from numba import types

from .lanes import intrinsic

_ORDERING = "seq_cst"


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    counters = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(counters.data, [args[1]])


@intrinsic
def read(_: Any, counters: Any, index: Any) -> Any:
    """Return an entry of a contiguous array of int64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, args), _ORDERING, 8)

    return types.int64(counters, types.intp), generate


@intrinsic
def increment(_: Any, counters: Any, index: Any) -> Any:
    """Add one to an entry."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        one = context.get_constant(types.int64, 1)
        builder.atomic_rmw("add", _address(context, builder, signature, args), one, _ORDERING)

    return types.none(counters, types.intp), generate


@intrinsic
def claim(_: Any, counters: Any, index: Any, count: Any) -> Any:
    """Add one to an entry if it still holds `count`, and return whether it did."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raised = builder.add(args[2], context.get_constant(types.int64, 1))
        address = _address(context, builder, signature, args)
        return builder.extract_value(builder.cmpxchg(address, args[2], raised, _ORDERING), 1)

    return types.boolean(counters, types.intp, types.int64), generate
