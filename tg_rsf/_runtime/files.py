"""Arrays in mapped files, and files that appear whole or not at all.

A file is written in a draft, which is a folder beside its destination, and is renamed once it is
whole. The writer holds a lock in the draft, which the system releases however the writer ends. So
a later run, on any machine that shares the disk, can tell a dead draft from one in use.
"""

import atexit
import errno
import os
import re
import secrets
import shutil
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, TypeVar

import numpy as np
from filelock import FileLock

from .arrays import Array

T = TypeVar("T")

LOCK = ".tg_rsf.lock"
# A draft's name holds this much of its destination's, to stay within the system's limit.
_LONGEST_STEM = 50
# Windows refuses a file for a moment while a reader, a virus scanner or a dismissed thread has it.
_SECONDS_OF_PATIENCE = 1.0
# A disk, a quota, or the limit on one file's size is used up.
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
# Some clusters' file systems have no locks.
_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP
# Windows reports a mapping that runs past its file's end as a lack of memory.
_PAST_THE_END = 8


# --- Room on the disk ---------------------------------------------------------------------------


def require_disk(folder: Path, num_bytes: int, what: str, way_out: str) -> None:
    if num_bytes > (free := shutil.disk_usage(folder).free):
        raise OSError(
            errno.ENOSPC,
            f"{what} would take {num_bytes:,} bytes, and the disk of '{folder}' has {free:,} "
            f"free. {way_out}",
        )


@contextmanager
def explaining_full_disk(folder: Path, what: str, way_out: str) -> Iterator[None]:
    """Name the place and a way out if a write finds no room, as others may share the disk."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        message = f"{what} found no room on the disk of '{folder}' ({error.strerror}). {way_out}"
        raise OSError(error.errno, message) from error


def reserve(file: IO[bytes], num_bytes: int) -> None:
    """Give a file its length and its blocks. A full disk would kill a write to a mapped page."""
    file.truncate(num_bytes)
    if sys.platform == "linux" and num_bytes:
        try:
            os.posix_fallocate(file.fileno(), 0, num_bytes)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise


# --- Mapped arrays ------------------------------------------------------------------------------


def as_if_writable(array: Array) -> Array:
    """Return a view that claims to be writable. Never write to it.

    torch would have a read-only array copied, and numba would compile every kernel again for it.
    """
    interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, keeps_alive=array))


def map_npy(path: Path) -> np.memmap:
    """Map a `.npy` file read-only, in such a way that `replace_file` can still replace it."""
    try:
        array = np.lib.format.open_memmap(path, "r")
    except OSError as error:
        if getattr(error, "winerror", None) == _PAST_THE_END:
            raise ValueError("the file is shorter than its header says") from error
        raise
    if sys.platform == "win32":
        with open(path, "rb", opener=_open_movable) as file:
            order = "F" if np.isfortran(array) else "C"
            array = np.memmap(file, array.dtype, "r", array.offset, array.shape, order)
    return array


class ScratchFile:
    """An array on disk that grows at its end. It has no name, so not even a kill leaves it."""

    def __init__(self, folder: Path, dtype: Any) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._folder = folder
        self._dtype = np.dtype(dtype)
        self.size = 0

    def _writing(self) -> Any:
        return explaining_full_disk(self._folder, "A scratch file", "Free some space there.")

    def append(self, values: Array) -> None:
        with self._writing():
            self._file.write(np.ascontiguousarray(values, self._dtype).data)
        self.size += values.size

    def mapped(self, size: int | None = None) -> Array:
        """Close the file and return its values, or make it `size` values that are not yet set."""
        with self._writing(), self._file as file:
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


# --- Drafts -------------------------------------------------------------------------------------


@contextmanager
def locked(folder: Path, seconds: float) -> Iterator[bool]:
    """Hold the folder's lock, or raise `TimeoutError`. Yield `False` if the disk has no locks."""
    with ExitStack() as stack:
        # Whoever may write to the folder must be able to take its lock.
        lock = FileLock(folder / LOCK, seconds, mode=folder.stat().st_mode & 0o666)
        try:
            stack.enter_context(lock)
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
        yield lock.is_locked


def _draft_prefix(path: Path) -> str:
    """The checksum tells long names apart, and proves that no user chose this name."""
    return f"{path.name[:_LONGEST_STEM]}.{zlib.crc32(os.fsencode(path.name)):08x}-"


def drafts_of(path: Path) -> list[Path]:
    pattern = re.compile(re.escape(_draft_prefix(path)) + r"[0-9a-f]{8}\.partial")
    return [path.with_name(name) for name in os.listdir(path.parent) if pattern.fullmatch(name)]


@contextmanager
def draft_of(path: Path, discard: Callable[[Path], None]) -> Iterator[Path]:
    """Yield a new folder beside `path`, and `discard` it in the end."""
    draft = path.with_name(f"{_draft_prefix(path)}{secrets.token_hex(4)}.partial")
    # What replaces a private file must be private meanwhile. On Windows it would stay so.
    draft.mkdir(0o777 if sys.platform == "win32" else 0o700)
    try:
        with locked(draft, _SECONDS_OF_PATIENCE):
            yield draft
    finally:
        # The next run for this path tries again, so no failure here may hide the call's outcome.
        with suppress(OSError):
            discard(draft)


def discard_dead_drafts(path: Path, discard: Callable[[Path], None]) -> None:
    """Free the disk of the drafts of `path` whose writers have ended."""
    with suppress(OSError):
        for draft in drafts_of(path):
            with suppress(OSError):
                if _is_dead(draft):
                    discard(draft)


def _is_dead(draft: Path) -> bool:
    # A writer takes its lock before it writes anything, so an empty draft may be just starting.
    if set(os.listdir(draft)) <= {LOCK}:
        return False
    with locked(draft, 0) as is_ours:
        return is_ours


def delete_draft(draft: Path) -> None:
    try:
        patiently(lambda: shutil.rmtree(draft))
    except OSError:
        # Windows keeps a file for as long as it is mapped. Once that goes, the mark keeps the draft
        # from looking like one that is just starting.
        (draft / "ended").touch()
        atexit.register(shutil.rmtree, draft, ignore_errors=True)


def sync(file: Path) -> None:
    """Wait until the file is on disk, so that a power cut after its renaming cannot empty it."""
    with file.open("r+b") as opened:
        os.fsync(opened.fileno())


# --- Replacing a file ---------------------------------------------------------------------------


def check_writable(file: Path, name: str) -> None:
    """Refuse a read-only file, which a renaming would replace all the same."""
    # The superuser may write to any file, but has marked this one for a reason too.
    if file.exists() and not (file.stat().st_mode & 0o222 and os.access(file, os.W_OK)):
        raise PermissionError(
            f"'{name}' would replace '{file}', which is read-only. Make that writable, or pass "
            "another path."
        )


def copy_permissions(older: Path, newer: Path) -> None:
    """Let the same people read a file as could read the one that it replaces, if there is one."""
    if sys.platform != "win32":
        # Only the superuser may give a file away, and some file systems have no owners or modes.
        with suppress(OSError):
            os.chown(newer, -1, older.stat().st_gid)
            os.chown(newer, older.stat().st_uid, -1)
        with suppress(OSError):
            shutil.copymode(older, newer)


def patiently(action: Callable[[], T]) -> T:
    """Do something to a file, and on Windows wait a little for others to let go of it."""
    deadline = time.monotonic() + _SECONDS_OF_PATIENCE
    while True:
        try:
            return action()
        except PermissionError:
            if sys.platform != "win32" or time.monotonic() > deadline:
                raise
            time.sleep(0.002)


def replace_file(newer: Path, path: Path, aside: Path) -> None:
    """Rename `newer` to `path`. An older file that Windows cannot delete is moved `aside` first."""
    copy_permissions(path, newer)
    try:
        newer.replace(path)
    except PermissionError:
        if sys.platform != "win32":
            raise
        if path.exists():
            patiently(lambda: path.rename(aside))
        patiently(lambda: newer.rename(path))


def is_held_open(path: Path) -> bool:
    """Whether someone has the file open in a way that keeps `replace_file` from replacing it."""
    if sys.platform == "win32" and path.exists():
        try:
            patiently(lambda: os.close(_open_movable(path, os.O_RDONLY, _READ | _DELETE)))
        except PermissionError:
            return True
    return False


if sys.platform == "win32":
    import ctypes
    import msvcrt
    from ctypes import wintypes

    _READ = 0x80000000
    _DELETE = 0x10000
    _SHARE_ALL = 7
    _OPEN_EXISTING = 3

    def _open_movable(path: str | Path, flags: int, access: int = _READ) -> int:
        """Open a file so that it can be renamed meanwhile, which Python's own `open` forbids."""
        create = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
        create.restype = wintypes.HANDLE
        handle = create(
            os.fspath(path), wintypes.DWORD(access), _SHARE_ALL, None, _OPEN_EXISTING, 0, None
        )
        if handle == wintypes.HANDLE(-1).value:
            raise ctypes.WinError(ctypes.get_last_error())
        return msvcrt.open_osfhandle(handle, flags)
