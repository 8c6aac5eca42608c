import errno
import os
import re
import shutil
import stat
import sys
import threading
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import gaussian, random_graph

import tg_rsf
from tg_rsf import precompute
from tg_rsf._jobs.precompute import arrays, passes
from tg_rsf._jobs.precompute.results import Result
from tg_rsf._runtime import executor

GRAPH = tg_rsf.Graph(*random_graph(50, 150), num_nodes=50)
# Small whole numbers, many of them zero, which every dtype holds.
X = (3 * gaussian(50, 10)).round().clamp(min=0).numpy()
TRUTH = tg_rsf.diffuse(X, GRAPH, hops=2)


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(passes, "MOST_COLUMNS_READ_AT_ONCE", 4)
    monkeypatch.setattr(arrays, "VALUES_PER_RUN", 64)


def check(x, dtype):
    """Read x by columns, by the nodes' rows of the map, and through their neighbourhoods."""
    for nodes, cost in (None, 1), ([30, 4], 10**9), ([30, 4], 1):
        with mock.patch.object(passes, "VALUES_PER_NEARBY_ENTRY", cost):
            result = precompute(x, GRAPH, hops=2, nodes=nodes)
        torch.testing.assert_close(result, TRUTH[nodes or slice(None)].to(dtype))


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
        zarr.open(str(tmp_path / name), mode="w", shape=X.shape, chunks=(30, 6), dtype="f8")
        for name in "xz"
    )
    x[:] = X
    check(x, torch.double)
    assert np.allclose(precompute(x, GRAPH, hops=2, out=out)[:], TRUTH)
    with pytest.raises(ValueError, match="shares memory or a file"):
        precompute(x, GRAPH, hops=2, out=zarr.open(str(tmp_path / "x"), mode="r+"))


def refuses_to_overwrite(x, out, **options):
    with pytest.raises(ValueError, match="shares memory or a file"):
        precompute(x, GRAPH, hops=2, out=out, **options)


def test_one_zarr_array_is_known_by_any_path(tmp_path, monkeypatch):
    zarr = pytest.importorskip("zarr")
    monkeypatch.chdir(tmp_path)
    layout = {"shape": X.shape, "chunks": (30, 6), "dtype": "f8"}
    x, out = (zarr.open("data", mode="a", path=name, **layout) for name in "xz")
    x[:] = X
    refuses_to_overwrite(x, zarr.open(str(tmp_path / "data" / "x"), mode="r+"))
    refuses_to_overwrite(x, zarr.open(str(tmp_path / "data"), mode="r+")["x"])
    refuses_to_overwrite(x, zarr.open("data/../data/x", mode="r+"))
    assert np.array_equal(x[:], X)
    assert np.allclose(precompute(x, GRAPH, hops=2, out=out)[:], TRUTH)


def test_zarr_arrays_in_memory():
    zarr = pytest.importorskip("zarr")
    group = zarr.group()
    x, out = (group.zeros(name=name, shape=X.shape, dtype="f8") for name in "xz")
    x[:] = X
    refuses_to_overwrite(x, group["x"])
    for place in out, zarr.group().zeros(name="x", shape=X.shape, dtype="f8"):
        assert np.allclose(precompute(x, GRAPH, hops=2, out=place)[:], TRUTH)


def test_one_hdf5_dataset_is_known_by_any_link(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "data", "w") as file:
        file["x"] = X
        file["hard"], file["soft"] = file["x"], h5py.SoftLink("/x")
        for out in file["hard"], file["soft"], tmp_path / "data":
            refuses_to_overwrite(file["x"], out)
        assert np.array_equal(file["x"], X)


def test_a_dask_array_computes_each_chunk_once(tmp_path):
    da, computed = pytest.importorskip("dask.array"), []

    def count(block):
        computed.append(block.shape)
        return block

    x = da.from_array(X, chunks=((20, 30), (7, 3))).map_blocks(count, meta=X[:0, :0])
    torch.testing.assert_close(precompute(x, GRAPH, hops=2), TRUTH)
    assert sorted(computed) == [(20, 3), (20, 7), (30, 3), (30, 7)]
    check(x, torch.double)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        precompute(x[x[:, 0] >= 0], GRAPH, hops=2)


def test_a_dask_array_guards_the_zarr_array_that_it_reads(tmp_path):
    da, zarr = pytest.importorskip("dask.array"), pytest.importorskip("zarr")
    stored = zarr.open(str(tmp_path / "x"), mode="w", shape=X.shape, chunks=(30, 6), dtype="f8")
    refuses_to_overwrite(2 * da.from_zarr(str(tmp_path / "x")), stored)


def test_only_a_whole_result_replaces_the_features(tmp_path):
    path, link = tmp_path / "x.npy", tmp_path / "link.npy"
    np.save(path, X)
    os.link(path, link)
    for nodes in [3, 4], range(49, -1, -1):
        refuses_to_overwrite(path, path, nodes=nodes)
        refuses_to_overwrite(np.load(path, mmap_mode="r"), path, nodes=nodes)
    refuses_to_overwrite(np.load(path, mmap_mode="r")[:, :4], path)
    refuses_to_overwrite(path, np.load(link, mmap_mode="r+"))
    with pytest.raises(ValueError, match="shares memory or a file"):
        precompute(X, GRAPH, hops=[1, 2], out=[path, np.load(path, mmap_mode="r+")])
    assert np.array_equal(np.load(path), X)


def test_a_memmap_that_keeps_its_changes_to_itself_is_refused(tmp_path):
    np.save(tmp_path / "z.npy", np.zeros((2, *X.shape)))
    private = np.load(tmp_path / "z.npy", mmap_mode="c")
    for out in private[0], np.asarray(private)[1]:
        with pytest.raises(TypeError, match="mode 'c'"):
            precompute(X, GRAPH, hops=2, out=out)
    assert np.allclose(precompute(X, GRAPH, hops=2, out=private[0].copy()), TRUTH)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_a_replaced_file_keeps_its_mode(tmp_path):
    path = tmp_path / "z.npy"
    path.touch()
    for mode in 0o600, 0o664:
        path.chmod(mode)
        assert np.allclose(precompute(X, GRAPH, hops=2, out=path), TRUTH)
        assert stat.S_IMODE(path.stat().st_mode) == mode


def test_a_read_only_file_is_not_replaced(tmp_path):
    path = tmp_path / "z.npy"
    path.write_bytes(b"older")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        precompute(X, GRAPH, hops=2, out=path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"older"]


def test_a_call_can_be_repeated_while_its_result_is_in_use(tmp_path):
    path = tmp_path / "z.npy"
    results = [precompute(X, GRAPH, hops=hops, out=path) for hops in (0, 1, 2)]
    assert np.array_equal(results[0], X)
    assert np.allclose(results[2], TRUTH)
    assert np.allclose(np.load(path), TRUTH)
    del results
    precompute(X, GRAPH, hops=2, out=path)
    assert os.listdir(tmp_path) == ["z.npy"]


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows holds on to a mapped file")
def test_a_file_that_the_user_has_mapped_is_refused_before_the_work(tmp_path, monkeypatch):
    np.save(tmp_path / "z.npy", X)
    mapped = np.load(tmp_path / "z.npy", mmap_mode="r")
    monkeypatch.setattr(Result, "store", lambda *_: pytest.fail("the work has started"))
    with pytest.raises(PermissionError, match="open or mapped"):
        precompute(X, GRAPH, hops=2, out=tmp_path / "z.npy")
    assert np.array_equal(mapped, X)


def test_the_draft_of_a_live_writer_stays(tmp_path, monkeypatch):
    out, real = tmp_path / "z.npy", Result.store

    def meanwhile(*arguments):
        monkeypatch.setattr(Result, "store", real)
        with ThreadPoolExecutor(1) as other:
            assert np.allclose(other.submit(precompute, X, GRAPH, hops=2, out=out).result(), TRUTH)
        real(*arguments)

    monkeypatch.setattr(Result, "store", meanwhile)
    assert np.array_equal(precompute(X, GRAPH, hops=0, out=out), X)


def test_a_result_that_cannot_take_its_name_is_kept(tmp_path, monkeypatch):
    def deny(*_):
        raise PermissionError

    monkeypatch.setattr("tg_rsf._runtime.files.replace_file", deny)
    with pytest.raises(PermissionError, match="its result is in") as failure:
        precompute(X, GRAPH, hops=2, out=tmp_path / "z.npy")
    (kept,) = tmp_path.iterdir()
    assert kept.name in str(failure.value)
    assert np.allclose(np.load(kept), TRUTH)


def test_an_older_file_that_was_moved_aside_comes_back(tmp_path, monkeypatch):
    def interrupt(newer, path, aside):
        path.rename(aside)
        raise KeyboardInterrupt

    (tmp_path / "z.npy").write_bytes(b"older")
    monkeypatch.setattr("tg_rsf._runtime.files.replace_file", interrupt)
    with pytest.raises(KeyboardInterrupt):
        precompute(X, GRAPH, hops=2, out=tmp_path / "z.npy")
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"z.npy": b"older"}


def test_ctrl_c_while_another_thread_writes(tmp_path, monkeypatch):
    writing, interrupted = threading.Event(), threading.Event()

    def stall(*_):
        writing.set()
        interrupted.wait(60)

    def interrupt(*_, timeout):
        assert writing.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr("tg_rsf._runtime.executor.LEAST_SIZE_FOR_BACKGROUND", 0)
    monkeypatch.setattr(Result, "write", stall)
    monkeypatch.setattr(executor, "wait", interrupt)
    with pytest.raises(KeyboardInterrupt):
        precompute(X, GRAPH, hops=2, out=tmp_path / "z.npy")
    left = os.listdir(tmp_path)
    interrupted.set()
    assert not left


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


def test_the_manuals_recipe_leaves_a_real_download_alone(tmp_path, monkeypatch):
    pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    page = Path(__file__).parents[3] / "docs" / "how-to" / "large-graphs.md"
    # The recipe's 128 columns would make thousands of the small blocks.
    monkeypatch.undo()
    monkeypatch.chdir(tmp_path)
    names = "data.npz", "node-label.npz", "raw/node_feat.npy", "far.npy", "edges.csv.gz", "graph"
    (tmp_path / "raw").mkdir()
    for name in names:
        (tmp_path / name).write_text("real")
    exec("".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
    assert list(tmp_path.glob("*/far.npy"))
    assert {(tmp_path / name).read_text() for name in names} == {"real"}
