"""What a GPU would be asked to do, as seen on meta tensors, which have a device but no values."""

import pytest
import torch
from devices import GRAPHS, serving, torch_only
from reference import gaussian
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tg_rsf
from tg_rsf._cuda.estimator import wanted_device
from tg_rsf._solve.route import HOST
from tg_rsf.nn import RSFPropagate

# On CUDA each takes float32 and float64, with int32 indices, and adds in a fixed order. Before
# adding to this list, see torch's native_functions.yaml and `torch.use_deterministic_algorithms`.
KERNELS = {
    *("_embedding_bag", "_embedding_bag_forward_only", "index_select", "abs", "amax"),
    *("add", "add_", "addcmul_", "div_", "mul", "mul_", "sub_", "zero_", "isinf", "any"),
    *("_to_copy", "clone", "copy_", "empty", "new_empty", "_local_scalar_dense"),
}
VIEWS = {"alias", "detach", "slice", "view", "_unsafe_view"}


class Watch(TorchDispatchMode):
    """Records the ops on meta tensors, and fails on one that mixes devices or precisions."""

    def __init__(self):
        super().__init__()
        self.ops, self.uploads, self.reads = set(), 0, 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        if not any(t.is_meta for t in given):
            self.uploads += name == "_to_copy" and kwargs.get("device") == torch.device("meta")
            moves = name in {"_to_copy", "lift_fresh", "detach"}
            assert moves or all(t.numel() <= 1 for t in given), f"{op} works on the CPU"
            return op(*args, **kwargs)
        assert all(t.is_meta for t in given), f"{op} mixes devices"
        assert name == "copy_" or len({t.dtype for t in given} - {torch.int32}) == 1, op
        self.ops.add(name)
        if name == "_local_scalar_dense":
            self.reads += 1
            return False if given[0].dtype == torch.bool else 1.0
        return op(*args, **kwargs)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("plan", ["whole", "reduced", "directed"])
def test_a_training_step_stays_on_the_device(plan, dtype, request):
    if plan == "reduced":
        request.getfixturevalue("always_reduced")
    edge_index, _, size = GRAPHS["hubs"]
    layer = RSFPropagate(alpha=0.5, cached=True, directed=plan == "directed", steps=3, seed=0)
    # Meta tensors have no values to build a graph from, so the edges stay on the CPU.
    layer(gaussian(size), edge_index)
    x = torch.empty(size, 4, dtype=dtype, device="meta", requires_grad=True)
    first, second = Watch(), Watch()
    for watch in first, second:
        with torch_only("meta"), watch:
            out = layer(x, edge_index)
            (grad,) = torch.autograd.grad(out, x, x.detach())
        assert all(t.is_meta and (t.shape, t.dtype) == (x.shape, dtype) for t in (out, grad))
        assert watch.ops - VIEWS <= KERNELS
        # Each pass looks for NaN in its input, and half precision is checked for overflow.
        assert watch.reads == 2 + (dtype == torch.float16)
    assert first.uploads > 0 == second.uploads


def test_the_watch_notices_a_stray_device():
    with pytest.raises(AssertionError, match="mixes devices"), Watch():
        torch.empty(3, device="meta").mul_(torch.tensor(2.0))


def test_cuda_autocast_has_no_rule_for_the_kernels():
    def has_rule(name):
        return torch._C._dispatch_has_kernel_for_dispatch_key(f"aten::{name}", "AutocastCUDA")

    assert has_rule("addmm")
    for name in [*KERNELS, "embedding_bag"]:
        for overload in getattr(torch.ops.aten, name).overloads():
            full = name if overload == "default" else f"{name}.{overload}"
            assert not (torch._C._dispatch_has_kernel(f"aten::{full}") and has_rule(full))


@pytest.mark.usefixtures("never_dense")
def test_the_default_device_is_not_used():
    edge_index, weight, size = GRAPHS["weighted"]
    smoother, x = tg_rsf.Smoother(edge_index, weight, directed=False, seed=0), gaussian(size, 2)
    with torch_only(), torch.device("meta"):
        found = smoother(x)
    with serving():
        torch.testing.assert_close(found, smoother(x))


def test_only_cuda_tensors_are_served():
    with torch._subclasses.FakeTensorMode():
        tensors = {d: torch.empty(3, device=d) for d in ("cpu", "cuda", "meta")}
        served = [d for d, x in tensors.items() if wanted_device(x) != HOST]
    assert served == ["cuda"]
