"""Features that the kernels cannot read as they are go through a block of columns at a time."""

import numpy as np
import pytest
import torch
from reference import gaussian, random_graph
from torch.overrides import TorchFunctionMode
from torch_geometric.data import Data

from tg_rsf._runtime import tuning
from tg_rsf.transforms import Diffuse, RSFPropagate

EDGES, WEIGHT = random_graph(200, 600)
X = gaussian(200, 70).float()
TRANSFORMS = [
    RSFPropagate(alpha=0.1, seed=0),
    RSFPropagate(q=[0.5, 2.0]),
    Diffuse(hops=[0, 2], out="z"),
    Diffuse(t=2.0),
]


class CopiesOfX(TorchFunctionMode):
    """Counts the tensors as large as x that torch is asked to cast."""

    count = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if torch.is_tensor(result) and result.numel() == X.numel():
            self.count += function.__name__ in ("to", "float")
        return result


def run(transform, x, weight=WEIGHT):
    torch.manual_seed(0)
    with CopiesOfX() as copies:
        data = transform(Data(x=x, edge_index=EDGES, edge_weight=weight, num_nodes=200))
    return {key: value for key, value in data if key[0] in "xz" and value is not x}, copies.count


@pytest.mark.parametrize("transform", TRANSFORMS, ids=repr)
@pytest.mark.parametrize("form", ["half", "bfloat16", "read-only", "big-endian"])
def test_they_give_the_same_without_a_whole_copy(transform, form, tmp_path, monkeypatch):
    if form in ("half", "bfloat16"):
        x = getattr(X, form)()
    else:
        np.save(tmp_path / "x.npy", X.numpy().astype(">f4" if form == "big-endian" else "f4"))
        x = np.load(tmp_path / "x.npy", mmap_mode="r")
    expected, copies = run(transform, x)
    assert copies
    monkeypatch.setattr(tuning, "LEAST_BYTES_BY_COLUMNS", 0)
    found, copies = run(transform, x)
    assert not copies
    torch.testing.assert_close(found, expected)


def test_gradients_still_pass(monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_BYTES_BY_COLUMNS", 0)
    x, weight = X.half().requires_grad_(), WEIGHT.clone().requires_grad_()
    assert run(TRANSFORMS[0], x)[0]["x"].requires_grad
    assert run(TRANSFORMS[0], X.half(), weight)[0]["x"].requires_grad


def test_a_bad_value_is_placed_in_the_whole_attribute(monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_BYTES_BY_COLUMNS", 0)
    x = X.half()
    x[150, 60] = torch.inf
    with pytest.raises(ValueError, match=r"inf at \[150, 60\]"):
        run(TRANSFORMS[0], x)
