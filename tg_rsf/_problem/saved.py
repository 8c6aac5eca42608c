"""A topology as a folder of `.npy` files. Every later release must read this format.

`graph.json` holds the format's version, the topology's few numbers, the CRC-32 of each array's
file, and one of all that. A file's name includes its CRC. So the files of a new graph can lie
beside those of an older one, and replacing `graph.json` switches between them in one step.
"""

import json
import re
import zlib
from contextlib import suppress
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any

import numpy as np

from .._runtime.arrays import Array, Csr
from .._runtime.files import (
    DRAFT,
    delete_abandoned_drafts,
    draft_of,
    map_for_kernels,
    require_disk,
    sync,
)
from . import csr
from .kernels.files import check_rows
from .topology import Origin, Topology

_FORMAT, _VERSION, _MANIFEST = "tg_rsf.Graph", 1, "graph.json"
_ARRAYS = "indptr", "indices", "weights", "order", "loops", "degree", "component"
_ARRAY_FILE = re.compile(rf"({'|'.join(_ARRAYS)})-[0-9a-f]{{8}}\.npy")
# Files and rows are checked in pieces of these sizes, between which Ctrl-C is heard.
_BYTES_AT_ONCE, _ROWS_AT_ONCE = 1 << 20, 1 << 18


def _file_checksum(file: Path) -> str:
    crc = 0
    with file.open("rb") as opened:
        while piece := opened.read(_BYTES_AT_ONCE):
            crc = zlib.crc32(piece, crc)
    return f"{crc:08x}"


def _manifest_checksum(manifest: dict[str, Any]) -> str:
    rest = {key: value for key, value in manifest.items() if key != "checksum"}
    return f"{zlib.crc32(json.dumps(rest, sort_keys=True).encode()):08x}"


def _files(manifest: dict[str, Any]) -> list[str]:
    return [f"{name}-{manifest['arrays'][name]}.npy" for name in _ARRAYS]


def check_destination(folder: Path) -> None:
    """Refuse a place where a graph would replace anything but a graph."""
    if folder.is_dir():
        # A kill may have left these in a folder that was empty.
        names = [file.name for file in folder.iterdir()]
        if all(_ARRAY_FILE.fullmatch(name) or DRAFT.fullmatch(name) for name in names):
            return
        with suppress(OSError):
            if _FORMAT.encode() in (folder / _MANIFEST).read_bytes():
                return
    if folder.exists():
        raise FileExistsError(
            f"'path' is '{folder}', which exists and is not a saved graph. Pass a new folder."
        )


def save(topology: Topology, folder: Path) -> str:
    """Write the folder, and return its checksum. On any failure, an older graph there survives."""
    check_destination(folder)
    rest = topology.order, topology.loops, topology.degree, topology.component
    arrays = dict(zip(_ARRAYS, (*topology.matrix, *rest), strict=True))
    exists = folder.exists()
    # An existing folder may be a disk of its own, and a file cannot be renamed across disks.
    place = folder / "graph" if exists else folder
    delete_abandoned_drafts(place)
    way_out = "Free some space, or pass another 'path'."
    require_disk(place.parent, topology.nbytes, "The graph", way_out)
    with draft_of(place) as draft:
        draft.mkdir()
        manifest = _write(topology, arrays, draft)
        files = _files(manifest)
        if not exists:
            draft.rename(folder)
            return manifest["checksum"]
        for name in *files, _MANIFEST:
            (draft / name).replace(folder / name)
    for file in folder.iterdir():
        if _ARRAY_FILE.fullmatch(file.name) and file.name not in files:
            # Windows keeps a file that is still mapped. The next save deletes it.
            with suppress(OSError):
                file.unlink()
    return manifest["checksum"]


def _write(topology: Topology, arrays: dict[str, Array], folder: Path) -> dict[str, Any]:
    checksums = {}
    for name, array in arrays.items():
        file = folder / f"{name}.npy"
        np.save(file, array)
        sync(file)
        checksums[name] = _file_checksum(file)
        file.rename(folder / f"{name}-{checksums[name]}.npy")
    manifest = {
        "format": _FORMAT,
        "version": _VERSION,
        "directed": topology.directed,
        "locality": float(topology.locality),
        "num_components": int(topology.num_components),
        "arrays": checksums,
    }
    manifest["checksum"] = _manifest_checksum(manifest)
    (folder / _MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")
    sync(folder / _MANIFEST)
    return manifest


def _damaged(folder: Path, cause: str) -> ValueError:
    return ValueError(
        f"The saved graph '{folder}' is damaged: {cause}. Copy it again, or build and save it anew."
    )


def _read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / _MANIFEST).is_file():
        raise FileNotFoundError(
            f"There is no saved graph at '{folder}', as it has no '{_MANIFEST}'. Pass the folder "
            "that Graph.save or Graph.from_chunks wrote. To make one from a .npy file of edges, "
            "pass [numpy.load(file, mmap_mode='r')] to Graph.from_chunks."
        )
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        is_later = manifest["format"] == _FORMAT and manifest["version"] > _VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(folder, f"'{_MANIFEST}' is cut short or altered") from error
    if is_later:
        raise ValueError(
            f"The saved graph '{folder}' has format version {manifest['version']}, and this "
            f"release reads up to {_VERSION}. Upgrade tg_rsf."
        )
    if manifest.get("checksum") != _manifest_checksum(manifest):
        raise _damaged(folder, f"'{_MANIFEST}' was altered")
    return manifest


def load(folder: Path, checksum: str | None = None, verify: bool = True) -> Topology:
    """Map a saved topology, which must be the one with this `checksum` if that is given."""
    manifest = _read_manifest(folder)
    if checksum not in (None, manifest["checksum"]):
        raise ValueError(f"The saved graph '{folder}' was replaced while in use. Load it again.")
    files = [folder / name for name in _files(manifest)]
    for name, file in zip(_ARRAYS, files, strict=True):
        if not file.is_file():
            raise _damaged(folder, f"'{file.name}' is missing")
        if verify and _file_checksum(file) != manifest["arrays"][name]:
            raise _damaged(folder, f"'{file.name}' is cut short or altered")
    indptr, indices, weights, order, loops, degree, component = map(map_for_kernels, files)
    numbers = {name: manifest[name] for name in ("num_components", "directed", "locality")}
    topology = Topology(Csr(indptr, indices, weights), order, loops, degree, component, **numbers)
    if verify and not (
        _has_shapes(topology) and _has_valid_nodes(topology) and _is_graph(topology)
    ):
        raise _damaged(folder, "its arrays do not describe a graph")
    object.__setattr__(topology, "origin", Origin(folder, manifest["checksum"]))
    return topology


# The kernels check no bounds, so these checks must hold even of files with right checksums.


def _has_shapes(topology: Topology) -> bool:
    (indptr, indices, weights), size = topology.matrix, topology.num_nodes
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
    matrix, size, balance = topology.matrix, topology.num_nodes, np.zeros(1, np.uint64)
    parts = matrix, matrix.weights.view(np.uint64), topology.degree, balance
    firsts = range(0, size, _ROWS_AT_ONCE)
    return (
        (matrix.indptr[0], matrix.indptr[-1]) == (0, topology.num_entries)
        and all(check_rows(*parts, first, min(first + _ROWS_AT_ONCE, size)) for first in firsts)
        and (topology.directed or not balance[0])
    )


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
