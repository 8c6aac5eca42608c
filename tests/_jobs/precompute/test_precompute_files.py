import errno
import shutil
from collections import namedtuple

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import gaussian, random_graph

import tg_rsf
from tg_rsf import precompute
from tg_rsf._jobs.precompute.results import Result
from tg_rsf._runtime import tuning

GRAPH = tg_rsf.Graph(*random_graph(50, 150), num_nodes=50)
# Small whole numbers, many of them zero, which every dtype holds.
X = (3 * gaussian(50, 10)).round().clamp(min=0).numpy()
TRUTH = tg_rsf.diffuse(X, GRAPH, hops=2)


@pytest.fixture(autouse=True, params=[1, 10**9], ids=["nearby", "whole"])
def _small_blocks(monkeypatch, request):
    monkeypatch.setattr(tuning, "MOST_COLUMNS_READ_AT_ONCE", 4)
    monkeypatch.setattr(tuning, "VALUES_PER_RUN", 64)
    monkeypatch.setattr(tuning, "VALUES_PER_NEARBY_ENTRY", request.param)


def check(x, dtype):
    for nodes in slice(None), [30, 4]:
        result = precompute(x, GRAPH, hops=2, nodes=nodes if isinstance(nodes, list) else None)
        torch.testing.assert_close(result, TRUTH[nodes].to(dtype))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("stored", "dtype"),
    [
        ("<f2", torch.half),
        (">f2", torch.half),
        (">f8", torch.double),
        ("u1", torch.float),
        (">i8", torch.float),
    ],
)
def test_npy_files(tmp_path, order, stored, dtype):
    np.save(tmp_path / "x.npy", X.astype(stored, order=order))
    check(tmp_path / "x.npy", dtype)
    check(np.load(tmp_path / "x.npy", mmap_mode="r"), dtype)


def test_sparse_and_other_features():
    tensor = torch.from_numpy(X)
    formats = scipy.sparse.csr_matrix, scipy.sparse.csc_array, scipy.sparse.coo_array
    for x in *(kind(X) for kind in formats), tensor.to_sparse_csr(), tensor.T.contiguous().T:
        check(x, torch.double)
    check(pytest.importorskip("pandas").DataFrame(X), torch.double)
    check(tensor.bfloat16(), torch.bfloat16)
    check(tensor.half().to_sparse(), torch.half)
    check(X.astype(int).tolist(), torch.float)


def test_hdf5(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "data.h5", "w") as file:
        check(file.create_dataset("x", data=X, compression="gzip", chunks=(7, 3)), torch.double)
        out = file.create_dataset("z", X.shape, ">f4", compression="gzip")
        assert precompute(file["x"], GRAPH, hops=2, out=out) is out
        assert np.allclose(out[:], TRUTH)
        with pytest.raises(ValueError, match="shares memory or a file"):
            precompute(file["x"], GRAPH, hops=2, out=file["x"])


def test_zarr(tmp_path):
    zarr = pytest.importorskip("zarr")
    x, out = (
        zarr.open(tmp_path / name, mode="w", shape=X.shape, chunks=(30, 6), dtype="f8")
        for name in "xz"
    )
    x[:] = X
    check(x, torch.double)
    assert np.allclose(precompute(x, GRAPH, hops=2, out=out)[:], TRUTH)
    with pytest.raises(ValueError, match="shares memory or a file"):
        precompute(x, GRAPH, hops=2, out=zarr.open(tmp_path / "x", mode="r+"))


def test_each_kind_of_out(tmp_path):
    stack = np.lib.format.open_memmap(tmp_path / "stack.npy", "w+", np.float16, (50, 2, 10))
    outs = [
        str(tmp_path / "z"),
        stack[:, 0],
        stack[:, 1],
        torch.empty(50, 10, dtype=torch.bfloat16),
    ]
    first, *others = precompute(X, GRAPH, hops=[2] * 4, out=outs)
    assert isinstance(first, np.memmap)
    assert np.allclose(np.load(tmp_path / "z"), TRUTH)
    for result, out in zip(others, outs[1:], strict=True):
        assert result is out
        torch.testing.assert_close(torch.as_tensor(out), TRUTH.to(torch.as_tensor(out).dtype))


def test_out_that_is_the_input(tmp_path):
    path, tensor = tmp_path / "x.npy", torch.tensor(X)
    np.save(path, X)
    for x, out in (tensor, tensor.numpy()), (path, np.load(path, mmap_mode="r+")):
        with pytest.raises(ValueError, match="shares memory or a file"):
            precompute(x, GRAPH, hops=2, out=out)
    with pytest.raises(ValueError, match="shares memory or a file"):
        precompute(X, GRAPH, hops=[1, 2], out=[path, str(path)])
    del out
    assert np.allclose(precompute(path, GRAPH, hops=2, out=path), TRUTH)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_an_older_file_survives_a_failure(tmp_path, monkeypatch, error):
    (tmp_path / "z.npy").write_bytes(b"older")
    real = Result.store

    def fail_late(result, columns, *rest):
        # This is also all that a kill would leave at the paths.
        assert (tmp_path / "z.npy").read_bytes() == b"older"
        assert not (tmp_path / "new.npy").exists()
        if columns.start:
            raise error
        real(result, columns, *rest)

    monkeypatch.setattr(Result, "store", fail_late)
    with pytest.raises(type(error)):
        precompute(X, GRAPH, hops=[1, 2], out=[tmp_path / "new.npy", tmp_path / "z.npy"])
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"older"]


def test_too_little_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(X.nbytes + 500))
    with pytest.raises(OSError, match="would take 8,000 bytes"):
        precompute(X, GRAPH, hops=[1, 2], out=[tmp_path / "a.npy", tmp_path / "b.npy"])


def test_files_that_are_not_whole_arrays(tmp_path):
    np.save(tmp_path / "x.npy", X)
    np.save(tmp_path / "objects.npy", X.astype(object))
    np.save(tmp_path / "text.npy", X.astype(str))
    np.savez(tmp_path / "x.npz", X)
    whole = (tmp_path / "x.npy").read_bytes()
    for name, content in ("x.npy", whole[:-8]), ("empty.npy", b""), ("head.npy", whole[:40]):
        (tmp_path / name).write_bytes(content)
    for path in tmp_path, *tmp_path.iterdir():
        with pytest.raises((TypeError, ValueError), match="'x' is"):
            precompute(path, GRAPH, hops=1)
