"""A topology as a folder of `.npy` files. Every later release must read this format.

The manifest, `graph.json`, holds the format's version, the topology's few numbers, the CRC-32 of
each array's file, and one of all that. A file's name includes its CRC. So the files of a new graph
can lie beside those of an older one, and replacing the manifest switches between them in one step.
Version 2 may list extra arrays, such as the nodes' ids. A graph without any is saved as version 1.

Writers take turns at that switch, under the folder's lock. Readers take no lock, so that a folder
may be read-only: one that misses a file reads the manifest again. Before a writer moves anything,
it lists in its draft the files that may be left over. Only files on such a list are ever deleted.
"""

import filecmp
import json
import re
import zlib
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._runtime.arrays import Array, Csr, i64, u64
from .._runtime.files import (
    LOCK,
    as_if_writable,
    check_writable,
    copy_permissions,
    delete_draft,
    discard_dead_drafts,
    draft_of,
    drafts_of,
    explaining_full_disk,
    locked,
    patiently,
    require_disk,
    sync,
)
from .._runtime.hashing import NODE_STRIDE, scramble
from .._runtime.jit import kernel
from . import csr
from .topology import Origin, Topology

Manifest = dict[str, Any]

_FORMAT = "tg_rsf.Graph"
_LATEST_VERSION = 2
_MANIFEST = "graph.json"
_ARRAYS = "indptr", "indices", "weights", "order", "loops", "degree", "component"
_ARRAY_FILE = re.compile(r"[a-z][a-z0-9_]*-[0-9a-f]{8}\.npy")
# A draft holds the folder of the new graph, and the list of what may be left over.
_NEW_GRAPH = "graph"
_LEFTOVERS = "leftovers.txt"
# Files and rows are handled in pieces of these sizes, between which Ctrl-C is heard.
_BYTES_AT_ONCE = 1 << 20
_ROWS_AT_ONCE = 1 << 18
# A switch takes moments, unless it has to compare large files that both graphs have.
_SECONDS_FOR_A_SWITCH = 3600
# An attempt fails only if a switch falls within the moment that it takes to open the files.
_ATTEMPTS_TO_OPEN = 100


class GraphReplacedError(ValueError):
    """The folder holds another graph than it did."""


# --- The manifest -------------------------------------------------------------------------------


def _file_checksum(file: IO[bytes]) -> str:
    file.seek(0)
    crc = 0
    while piece := file.read(_BYTES_AT_ONCE):
        crc = zlib.crc32(piece, crc)
    return f"{crc:08x}"


def _manifest_checksum(manifest: Manifest) -> str:
    rest = {key: value for key, value in manifest.items() if key != "checksum"}
    return f"{zlib.crc32(json.dumps(rest, sort_keys=True).encode()):08x}"


def _files(manifest: Manifest) -> list[str]:
    return [f"{name}-{checksum}.npy" for name, checksum in manifest["arrays"].items()]


def damaged(folder: Path, cause: str) -> ValueError:
    return ValueError(
        f"The saved graph '{folder}' is damaged: {cause}. Copy it again, or delete the folder and "
        "save the graph anew."
    )


def _lists_a_graph(manifest: Manifest) -> bool:
    has_all = manifest["arrays"].keys() >= set(_ARRAYS)
    return has_all and all(map(_ARRAY_FILE.fullmatch, _files(manifest)))


def _read_manifest(folder: Path) -> Manifest:
    try:
        manifest = json.loads(patiently((folder / _MANIFEST).read_bytes))
        is_ours = manifest["format"] == _FORMAT
        is_later = is_ours and manifest["version"] > _LATEST_VERSION
        is_valid = is_ours and not is_later and _lists_a_graph(manifest)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise FileNotFoundError(
            f"There is no saved graph at '{folder}', as it has no '{_MANIFEST}'. Pass the folder "
            "that Graph.save or Graph.from_chunks wrote. To make one from a .npy file of edges, "
            "pass [numpy.load(file, mmap_mode='r')] to Graph.from_chunks."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise damaged(folder, f"'{_MANIFEST}' is cut short or altered") from error
    if is_later:
        raise ValueError(
            f"The saved graph '{folder}' has format version {manifest['version']}, and this "
            f"release reads up to {_LATEST_VERSION}. Upgrade tg_rsf."
        )
    if not is_valid or manifest.get("checksum") != _manifest_checksum(manifest):
        raise damaged(folder, f"'{_MANIFEST}' was altered")
    return manifest


def _present_files(folder: Path) -> list[str]:
    """Return the arrays' files of the graph that the folder now holds, if it holds one."""
    try:
        return _files(_read_manifest(folder))
    except FileNotFoundError:
        return []


# --- Saving -------------------------------------------------------------------------------------


def check_destination(folder: Path) -> None:
    """Refuse a place where a graph would replace anything but a graph, or one that is read-only."""
    if not folder.exists() or (folder.is_dir() and _holds_only_drafts(folder)):
        return
    try:
        files = _files(_read_manifest(folder))
    except (FileNotFoundError, ValueError) as error:
        raise FileExistsError(
            f"'path' is '{folder}', which exists and is not a saved graph that this release can "
            "read. Pass a new folder, or delete that one yourself."
        ) from error
    for name in _MANIFEST, *files:
        # Another writer may have switched to its graph just now.
        with suppress(FileNotFoundError):
            check_writable(folder / name, "path")


def _holds_only_drafts(folder: Path) -> bool:
    """Whether the folder is empty, but for what other writers, alive or dead, have put there."""
    names = {file.name for file in folder.iterdir()} - {LOCK}
    for draft in drafts_of(folder / _NEW_GRAPH):
        names -= {draft.name, *_leftovers(draft)}
    return not names


def save(topology: Topology, folder: Path, extras: Mapping[str, Array] | None = None) -> str:
    """Write the folder, and return its checksum. On any failure, an older graph there survives.

    `extras` are arrays to keep with the graph, under names that suit `_ARRAY_FILE`.
    """
    extras = extras or {}
    if any(array.dtype.hasobject for array in extras.values()):
        raise TypeError("A saved graph holds plain arrays, and no Python objects.")
    check_destination(folder)
    is_new = not folder.exists()
    # An existing folder may be a disk of its own, and a file cannot be renamed across disks.
    place = folder if is_new else folder / _NEW_GRAPH
    discard = partial(_discard, folder)
    discard_dead_drafts(folder, discard)
    discard_dead_drafts(folder / _NEW_GRAPH, discard)
    way_out = "Free some space, or pass another 'path'."
    size = topology.nbytes + sum(array.nbytes for array in extras.values())
    require_disk(place.parent, size, "The graph", way_out)
    with explaining_full_disk(folder, "The graph", way_out), draft_of(place, discard) as draft:
        manifest = _write(topology, extras, draft / _NEW_GRAPH)
        if not is_new:
            with locked(folder, _SECONDS_FOR_A_SWITCH):
                _switch(folder, draft, _files(manifest))
            return manifest["checksum"]
        try:
            patiently(lambda: (draft / _NEW_GRAPH).rename(folder))
            return manifest["checksum"]
        except OSError:
            if not folder.exists():
                raise
    # Another writer made the folder meanwhile.
    return save(topology, folder, extras)


def _write(topology: Topology, extras: Mapping[str, Array], folder: Path) -> Manifest:
    folder.mkdir()
    arrays = *topology.matrix, topology.order, topology.loops, topology.degree, topology.component
    checksums = {}
    for name, array in *zip(_ARRAYS, arrays, strict=True), *extras.items():
        file = folder / f"{name}.npy"
        checksums[name] = _write_array(np.asarray(array, order="C"), file)
        sync(file)
        file.rename(folder / f"{name}-{checksums[name]}.npy")
    manifest = {
        "format": _FORMAT,
        "version": 2 if extras else 1,
        "directed": topology.directed,
        "locality": float(topology.locality),
        "num_components": int(topology.num_components),
        "arrays": checksums,
    }
    manifest["checksum"] = _manifest_checksum(manifest)
    (folder / _MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")
    sync(folder / _MANIFEST)
    return manifest


def _write_array(array: Array, path: Path) -> str:
    """Write a `.npy` file, and return its checksum. `np.save` would hide why a write failed."""
    with path.open("w+b") as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        octets = array.reshape(-1).view(np.uint8)
        for first in range(0, octets.size, _BYTES_AT_ONCE):
            file.write(octets[first : first + _BYTES_AT_ONCE].data)
        return _file_checksum(file)


def _switch(folder: Path, draft: Path, files: list[str]) -> None:
    """Move the draft's graph into the folder, whose lock the caller holds."""
    check_destination(folder)
    source = draft / _NEW_GRAPH
    older = _present_files(folder)
    # A file that both graphs have stays where it is, since Windows cannot replace it while mapped.
    moving = [name for name in files if not _are_equal(source / name, folder / name)]
    for name in moving:
        if name not in older and (folder / name).exists():
            raise FileExistsError(
                f"'path' holds '{name}', which is not part of the graph there, and the new graph "
                "needs that name. Move the file away, or pass another folder."
            )
    (draft / _LEFTOVERS).write_text("\n".join([*older, *moving]))
    sync(draft / _LEFTOVERS)
    older_of_array = {name.partition("-")[0]: name for name in older}
    for name in *moving, _MANIFEST:
        model = older_of_array.get(name.partition("-")[0], _MANIFEST)
        copy_permissions(folder / model, source / name)
        patiently(partial((source / name).replace, folder / name))


def _are_equal(ours: Path, other: Path) -> bool:
    return other.is_file() and filecmp.cmp(ours, other, shallow=False)


def _leftovers(draft: Path) -> list[str]:
    """Return the files of either graph that the draft's switch may have left in the folder."""
    try:
        return _ARRAY_FILE.findall(patiently((draft / _LEFTOVERS).read_text))
    except FileNotFoundError:
        return []


def _discard(folder: Path, draft: Path) -> None:
    """Delete a draft, and those of its leftovers that the folder's present graph does not need."""
    is_cleared = True
    if leftovers := _leftovers(draft):
        with locked(folder, _SECONDS_FOR_A_SWITCH):
            for name in set(leftovers) - set(_present_files(folder)):
                try:
                    (folder / name).unlink(missing_ok=True)
                except PermissionError:
                    # Windows keeps a file that is still mapped. The list stays for the next save.
                    is_cleared = False
    delete_draft(draft if is_cleared else draft / _NEW_GRAPH)


# --- Loading ------------------------------------------------------------------------------------


def load(folder: Path, checksum: str | None = None, verify: bool = True) -> Topology:
    """Map a saved topology, which must be the one with this `checksum` if that is given."""
    return load_with_extras(folder, checksum, verify)[0]


def load_with_extras(
    folder: Path, checksum: str | None = None, verify: bool = True
) -> tuple[Topology, dict[str, Array]]:
    """Return what `load` does, and copies of the extra arrays that were saved with it."""
    with ExitStack() as stack:
        manifest, files = _open_files(folder, stack)
        if checksum not in (None, manifest["checksum"]):
            raise GraphReplacedError(
                f"The saved graph '{folder}' was replaced while in use. Load it again."
            )
        for name, file in files.items():
            if verify and _file_checksum(file) != manifest["arrays"][name]:
                raise damaged(folder, f"'{Path(file.name).name}' is cut short or altered")
        arrays = {name: map_for_kernels(file) for name, file in files.items()}
    indptr, indices, weights, order, loops, degree, component = map(arrays.pop, _ARRAYS)
    numbers = {name: manifest[name] for name in ("num_components", "directed", "locality")}
    topology = Topology(Csr(indptr, indices, weights), order, loops, degree, component, **numbers)
    if verify and not (
        _has_shapes(topology) and _has_valid_nodes(topology) and _is_graph(topology)
    ):
        raise damaged(folder, "its arrays do not describe a graph")
    object.__setattr__(topology, "origin", Origin(folder, manifest["checksum"]))
    return topology, {name: array.copy() for name, array in arrays.items()}


def _open_files(folder: Path, stack: ExitStack) -> tuple[Manifest, dict[str, IO[bytes]]]:
    """Open all files of one graph until the stack ends, so that no writer can take them away."""
    for _ in range(_ATTEMPTS_TO_OPEN):
        manifest = _read_manifest(folder)
        try:
            return manifest, {
                name: stack.enter_context(_open_patiently(folder / file))
                for name, file in zip(manifest["arrays"], _files(manifest), strict=True)
            }
        except FileNotFoundError as error:
            missing = Path(error.filename).name
            stack.close()
    raise damaged(folder, f"'{missing}' is missing")


def map_for_kernels(file: IO[bytes]) -> Array:
    """Map an open `.npy` file, which NumPy's own functions would open again by its name."""
    file.seek(0)
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.hasobject:
        raise damaged(Path(file.name).parent, "its arrays do not describe a graph")
    return as_if_writable(np.memmap(file, dtype, "r", file.tell(), shape))


# The kernels check no bounds, so these checks must hold even of files with right checksums.


def _has_shapes(topology: Topology) -> bool:
    indptr, indices, weights = topology.matrix
    size = topology.num_nodes
    expected = [
        (indptr, size + 1, np.int64 if indptr.itemsize == 8 else csr.offset_type(indices.size)),
        (indices, indices.size, np.uint32),
        (weights, indices.size if weights.size else 0, np.float64),
        *((array, size, np.uint32) for array in (topology.order, topology.component)),
        *((array, size, np.float64) for array in (topology.loops, topology.degree)),
    ]
    return all(array.shape == (length,) and array.dtype == kind for array, length, kind in expected)


def _covers(ids: Array, count: int) -> bool:
    """Whether the ids are all below `count`, and every number below it is among them."""
    if count > ids.size or count != (int(ids.max()) + 1 if ids.size else 0):
        return False
    seen = np.zeros(count, bool)
    for first in range(0, ids.size, _ROWS_AT_ONCE):
        seen[ids[first : first + _ROWS_AT_ONCE]] = True
    return bool(seen.all())


def _has_valid_nodes(topology: Topology) -> bool:
    loops = topology.loops
    return (
        _covers(topology.order, topology.num_nodes)
        and _covers(topology.component, topology.num_components)
        and 0 <= loops.min(initial=0) <= loops.max(initial=0) < np.inf
    )


def _is_graph(topology: Topology) -> bool:
    matrix = topology.matrix
    size = topology.num_nodes
    balance = np.zeros(1, np.uint64)
    parts = matrix, matrix.weights.view(np.uint64), topology.degree, balance
    firsts = range(0, size, _ROWS_AT_ONCE)
    return (
        (matrix.indptr[0], matrix.indptr[-1]) == (0, topology.num_entries)
        and all(_check_rows(*parts, first, min(first + _ROWS_AT_ONCE, size)) for first in firsts)
        and (topology.directed or not balance[0])
    )


@kernel
def _check_rows(
    matrix: Csr, weight_bits: Array, degree: Array, balance: Array, start: int, stop: int
) -> bool:
    """Whether these rows lie within bounds, lack loops, and have positive weights of sum `degree`.

    Each entry above the diagonal adds its hash to `balance[0]`, and each one below subtracts that
    of its mirror image. So a symmetric matrix leaves zero.
    """
    indptr, indices, weights = matrix
    for i in range(start, stop):
        first, end = i64(indptr[i]), i64(indptr[i + 1])
        if not 0 <= first <= end <= indices.size:
            return False
        total = 0.0
        hashes = u64(0)
        for e in range(first, end):
            j = i64(indices[e])
            weight = weights[e] if weights.size else 1.0
            if j >= degree.size or j == i or not weight > 0:
                return False
            bits = scramble(u64(min(i, j) << 32 | max(i, j)) * NODE_STRIDE)
            if weights.size:
                bits = scramble(bits + weight_bits[e])
            hashes += bits if i < j else u64(0) - bits
            total += weight
        if not abs(total - degree[i]) <= 1e-6 * total < np.inf:
            return False
        balance[0] += hashes
    return True


# --- Worker processes ---------------------------------------------------------------------------


def is_on_disk(origin: Origin | None) -> bool:
    """Whether this process finds that graph in its folder."""
    with suppress(OSError, ValueError):
        if origin:
            manifest = _read_manifest(origin.folder)
            has_files = all((origin.folder / name).is_file() for name in _files(manifest))
            return has_files and manifest["checksum"] == origin.checksum
    return False


def _reduce_for_worker(topology: Topology) -> Any:
    """Send a worker process the path and not the arrays, which this process has verified."""
    if topology.origin and is_on_disk(topology.origin):
        return load, (*topology.origin, False)
    return topology.__reduce_ex__(4)


ForkingPickler.register(Topology, _reduce_for_worker)


def _open_patiently(path: Path) -> IO[bytes]:
    return patiently(lambda: open(path, "rb"))
