"""Write files so that they appear whole or not at all."""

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

_DRAFT = ".msi-draft"
_HOST = f"{zlib.crc32(platform.node().encode()):08x}"


def check_folder(folder: Path) -> None:
    """Check that files can be made in a folder, by making one."""
    if not folder.is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist. Create it first.")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise type(error)(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder."
        ) from error


def check_target(path: Path, overwrite: bool) -> None:
    """Check that a file can be saved there."""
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


def _remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def sweep(folder: Path) -> None:
    """Remove the drafts of processes that were killed."""
    abandoned = 24 * 3600  # s, after which another machine's draft is one too
    for path in folder.glob(f"{_DRAFT}.*.*.*"):
        with suppress(OSError, ValueError):
            _, _, host, pid, _ = path.name.split(".")
            old = time.time() - path.stat().st_mtime > abandoned
            if old or (host == _HOST and not psutil.pid_exists(int(pid))):
                _remove(path)


@contextmanager
def draft(folder: Path) -> Iterator[Path]:
    """Give a name for a file or folder in the making, and remove what is left of it."""
    sweep(folder)
    path = folder / f"{_DRAFT}.{_HOST}.{os.getpid()}.{uuid.uuid4().hex[:8]}"
    try:
        yield path
    finally:
        _remove(path)


def write_whole(path: Path, content: bytes | memoryview, overwrite: bool) -> None:
    with writing(path, overwrite) as stream:
        stream.write(content)


class _Stream(io.FileIO):
    """A file that keeps a failure to write for later, as HDF5 does not survive one."""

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


@contextmanager
def writing(path: Path, overwrite: bool) -> Iterator[io.FileIO]:
    """Write beside the target and rename. Its permissions, and links to it, are kept."""
    check_target(path, overwrite)
    target = path.resolve()
    with draft(target.parent) as new:
        try:
            with _Stream(new, "x+") as stream:
                if target.exists():
                    _inherit(new, target.stat())
                try:
                    yield stream
                finally:
                    if stream.failure:
                        raise stream.failure
                os.fsync(stream.fileno())
        except OSError as error:
            reason = f"{error.strerror or error}; nothing was changed at"
            raise OSError(error.errno, reason, str(path)) from error
        check_target(path, overwrite)
        new.replace(target)


def _inherit(path: Path, old: os.stat_result) -> None:
    for owner in (-1, old.st_uid):  # anyone may keep the group; only root, the owner
        with suppress(OSError, AttributeError):  # Windows has neither
            os.chown(path, owner, old.st_gid)
    with suppress(OSError):  # nor have all disks permissions
        path.chmod(stat.S_IMODE(old.st_mode))
