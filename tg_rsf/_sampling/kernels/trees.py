"""Number the trees of a sampled forest, and add up their q."""

from ..._runtime.arrays import Array, u32, u64
from ..._runtime.jit import kernel


@kernel
def weigh_trees(slots: Array, q: Array, mass: Array) -> None:
    """Turn the sampler's labels into tree numbers in place, and add up each tree's q."""
    mass[:] = 0.0
    for i in range(slots.size):
        tree = u32(~slots[i])
        slots[i] = tree
        mass[tree] += q[i]


@kernel
def restrict_trees(
    tree: Array, mass: Array, nodes: Array, number: Array, slots: Array, scale: Array
) -> int:
    """Number anew the trees that hold one of `nodes`, set `scale` to 1 / mass, and count them."""
    unseen, count = u32(0xFFFFFFFF), u64(0)
    number[:] = unseen
    for i in range(nodes.size):
        old = tree[nodes[i]]
        # A new tree takes the next number, and `min` does that without a branch.
        new = min(u64(number[old]), count)
        number[old], slots[i] = new, new
        count += u64(new == count)
    for old in range(mass.size):
        # The trees without any of the nodes all write to the entry past the last.
        scale[min(u64(number[old]), count)] = 1.0 / mass[old]
    return int(count)
