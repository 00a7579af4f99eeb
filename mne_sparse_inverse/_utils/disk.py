"""Write files so that they appear complete or not at all.

A file is first written as a *draft*, under a temporary name in the same folder, and is then
renamed.
"""

import io
import os
import platform
import shutil
import stat
import tempfile
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

# A draft is named by this prefix, a hash of the host name, the process ID and a random part.
_DRAFT = ".msi-draft"
_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
# After so many seconds a draft counts as abandoned, whichever machine made it.
_ABANDONED_AFTER = 24 * 3600


def visible(folder: Path, pattern: str) -> list[Path]:
    """Return the sorted matches of a glob ``pattern``, without hidden files.

    On a drive that it shares, macOS puts a file called ``._name`` beside each file.
    """
    return sorted(
        path for path in folder.glob(pattern) if not path.name.startswith(".")
    )


@contextmanager
def naming_errors(path: Path) -> Iterator[None]:
    """Name ``path`` in an OSError from within, as that of a full disk names no file."""
    try:
        yield
    except OSError as error:
        reason = f"{error.strerror or error}; nothing was changed at"
        raise OSError(error.errno, reason, str(path)) from error


def check_folder(folder: Path) -> None:
    """Raise an OSError unless files can be created in ``folder``, which is tested by trying."""
    if not folder.is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist. Create it first.")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise type(error)(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder."
        ) from error


def check_target(path: Path, overwrite: bool) -> None:
    """Raise an OSError unless a file can be saved at ``path``.

    An existing file is an error unless ``overwrite`` is true.
    """
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists. Choose another name, or ask to overwrite."
        )
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(
            f"{path} is read-only, or no plain file. Choose another name."
        )
    check_folder(path.resolve().parent)


def write_atomically(path: Path, content: bytes | memoryview, overwrite: bool) -> None:
    """Save ``content`` at ``path``, completely or not at all. See `writing`."""
    with writing(path, overwrite) as stream:
        stream.write(content)


@contextmanager
def writing(path: Path, overwrite: bool) -> Iterator[io.FileIO]:
    """Yield a binary file that takes the place of ``path`` once it is completely written.

    An existing file is replaced only if ``overwrite`` is true. Its permissions are kept, and
    so are symbolic links to it. After an error it is unchanged.
    """
    check_target(path, overwrite)
    target = path.resolve()
    with draft(target.parent) as temporary:
        with naming_errors(path), _Stream(temporary, "x+") as stream:
            if target.exists():
                _copy_permissions(temporary, target.stat())
            try:
                yield stream
            finally:
                if stream.failure:
                    raise stream.failure
            os.fsync(stream.fileno())
        check_target(path, overwrite)
        if (
            not overwrite
        ):  # Of two processes that got this far, only one can claim the name.
            target.touch(exist_ok=False)
        temporary.replace(target)


@contextmanager
def draft(folder: Path) -> Iterator[Path]:
    """Yield a temporary path in ``folder``, and afterwards remove whatever is still there."""
    remove_abandoned_drafts(folder)
    path = folder / f"{_DRAFT}.{_HOST}.{os.getpid()}.{uuid.uuid4().hex[:8]}"
    try:
        yield path
    finally:
        _remove(path)


def remove_abandoned_drafts(folder: Path) -> None:
    """Remove the drafts that killed processes have left in ``folder``."""
    for path in folder.glob(f"{_DRAFT}.*.*.*"):
        with suppress(OSError, ValueError):
            _, _, host, pid, _ = path.name.split(".")
            old = time.time() - path.stat().st_mtime > _ABANDONED_AFTER
            if old or (host == _HOST and not psutil.pid_exists(int(pid))):
                _remove(path)


class _Stream(io.FileIO):
    """A file that stores a write error in ``failure`` and does not raise it.

    HDF5 does not survive an error while it writes, so `writing` raises the error afterwards.
    """

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


def _copy_permissions(path: Path, old: os.stat_result) -> None:
    """Give ``path`` the group, owner and mode of the file it replaces, as far as possible."""
    # Set the group alone first (-1), because only root may set the owner.
    for owner in (-1, old.st_uid):
        with suppress(OSError, AttributeError):  # Windows has no chown.
            os.chown(path, owner, old.st_gid)
    with suppress(OSError):  # Some file systems have no permissions.
        path.chmod(stat.S_IMODE(old.st_mode))


def _remove(path: Path) -> None:
    """Remove a file or a folder, and ignore any failure."""
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()
