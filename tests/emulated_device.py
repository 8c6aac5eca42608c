"""A stand-in for a CUDA device, which holds real values and is as strict about mixing devices.

A build of torch without CUDA cannot name that device, so the tensors say that they are on "meta".
"""

from contextlib import contextmanager

import torch
from devices import serving
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
# CUDA takes indices from the host, and copies in either direction.
MAY_MIX = {"copy_", "index", "index_put", "index_put_", "_index_put_impl_"}
# The host has to wait for these, since their values decide a shape or a branch.
READS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "bincount"}


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        self.on_host = values
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return Traffic.current.__torch_dispatch__(op, types, args, kwargs)

    def numpy(self, force=False):
        assert force, "numpy() was called on a device tensor"
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()

    def data_ptr(self):
        return self.on_host.data_ptr()

    def __repr__(self):
        return f"DeviceTensor({self.on_host})"


class Traffic(TorchDispatchMode):
    """Runs the device's ops on the host, and notes each time that the host would have to wait.

    `to_host` has the size of each copy from the device, a single number's too.
    """

    current = None

    def __init__(self):
        super().__init__()
        self.to_host, self.blocking_uploads = [], 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        was_there = any(isinstance(t, DeviceTensor) for t in tensors)
        target = kwargs.get("device")
        ends_there = was_there if target is None else target == DEVICE
        if not (was_there or ends_there):
            return op(*args, **kwargs)
        stray = [t for t in tensors if not isinstance(t, DeviceTensor) and t.dim()]
        if name in MAY_MIX:
            ends_there = isinstance(args[0], DeviceTensor)
            assert ends_there or name == "copy_", f"{op} indexes the host from the device"
        else:
            assert not (was_there and stray), f"{op} mixes devices"
        if name in READS:
            self.to_host.append(1)
        elif name in ("_to_copy", "copy_") and not ends_there:
            self.to_host.append(args[0].numel())
        elif name == "_to_copy" and not was_there:
            self.blocking_uploads += not kwargs.get("non_blocking")
        plain, options = tree_map_only(DeviceTensor, lambda t: t.on_host, (args, kwargs))
        out = op(*plain, **(options if target is None else options | {"device": "cpu"}))
        if not ends_there:
            return out
        out = tree_map_only(torch.Tensor, DeviceTensor, out)
        return return_and_correct_aliasing(op, args, kwargs, out) if was_there else out


class _Constructors(TorchFunctionMode):
    """torch drops the values of a tensor that is made on "meta", so this moves it there."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor:
            model, values = args
            return torch.tensor(values, dtype=model.dtype, device="cpu").to(model.device)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


@contextmanager
def emulated_device():
    """Make `DEVICE` work as a GPU does, and yield its `Traffic`."""
    Traffic.current = Traffic()
    with serving(DEVICE.type), _Constructors(), Traffic.current:
        yield Traffic.current
