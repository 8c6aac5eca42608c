"""Arrays in mapped files, and files that appear whole or not at all."""

import errno
import os
import platform
import re
import secrets
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
import psutil

from .arrays import Array

# A draft's name has its destination, and the machine and the process that write it.
DRAFT = re.compile(r"(.*)\.([0-9a-f]{8})-([0-9]{1,9})-[0-9a-f]{8}\.partial")
_LONGEST_STEM = 50


def require_disk(folder: Path, num_bytes: int, what: str, way_out: str) -> None:
    if num_bytes > (free := shutil.disk_usage(folder).free):
        raise OSError(
            errno.ENOSPC,
            f"{what} would take {num_bytes:,} bytes, and the disk of '{folder}' has {free:,} "
            f"free. {way_out}",
        )


def reserve(file: IO[bytes], num_bytes: int) -> None:
    """Give a file its length and its blocks. A full disk would kill a write to a mapped page."""
    file.truncate(num_bytes)
    if sys.platform == "linux" and num_bytes:
        try:
            os.posix_fallocate(file.fileno(), 0, num_bytes)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise


def as_if_writable(array: Array) -> Array:
    """Return a view that claims to be writable. Never write to it.

    torch would have a read-only array copied, and numba would compile every kernel again for it.
    """
    interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, keeps_alive=array))


def map_for_kernels(file: Path) -> Array:
    return as_if_writable(np.load(file, mmap_mode="r", allow_pickle=False))


class ScratchFile:
    """An array on disk that grows at its end. It has no name, so not even a kill leaves it."""

    def __init__(self, folder: Path, dtype: Any) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._dtype, self.size = np.dtype(dtype), 0

    def append(self, values: Array) -> None:
        self._file.write(np.ascontiguousarray(values, self._dtype).data)
        self.size += values.size

    def mapped(self, size: int | None = None) -> Array:
        """Close the file and return its values, or make it `size` values that are not yet set."""
        with self._file as file:
            if size is None:
                size = self.size
            else:
                reserve(file, size * self._dtype.itemsize)
            if not size:
                return np.empty(0, self._dtype)
            return np.asarray(np.memmap(file, self._dtype, "r+", shape=size))

    def __del__(self) -> None:
        # Closing writes what is left, which fails a second time if the disk is full.
        with suppress(AttributeError, OSError):
            self._file.close()


def scratch_array(folder: Path, size: int, dtype: Any) -> Array:
    """Return what `np.empty` does, but in a file that lasts as long as the array."""
    return ScratchFile(folder, dtype).mapped(size)


def scratch_folder(*near: Path | None) -> Path:
    """Return the first writable folder that holds one of these paths, or the temporary folder.

    The temporary folder comes last, since it is often small, or itself kept in memory.
    """
    folders = (path.parent for path in near if path is not None)
    return next((f for f in folders if os.access(f, os.W_OK)), Path(tempfile.gettempdir()))


def _machine() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


def _delete(draft: Path) -> None:
    if draft.is_dir():
        shutil.rmtree(draft)
    draft.unlink(missing_ok=True)


def delete_abandoned_drafts(path: Path) -> None:
    """Free the disk of the drafts of `path` that killed processes of this machine left behind."""
    with suppress(OSError):
        for name in os.listdir(path.parent):
            found = DRAFT.fullmatch(name)
            is_ours = found and found.group(1, 2) == (path.name[:_LONGEST_STEM], _machine())
            if found and is_ours and not psutil.pid_exists(int(found[3])):
                _delete(path.with_name(name))


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Yield a new name beside `path`, to be renamed when whole. What is left of it is deleted."""
    writer = f"{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    draft = path.with_name(f"{path.name[:_LONGEST_STEM]}.{writer}.partial")
    try:
        yield draft
    finally:
        _delete(draft)


def sync(file: Path) -> None:
    """Wait until the file is on disk, so that a power cut after its renaming cannot empty it."""
    with file.open("r+b") as opened:
        os.fsync(opened.fileno())
