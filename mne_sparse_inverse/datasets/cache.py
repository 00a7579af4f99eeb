"""Build files once and keep them on disk, rebuilding any that are missing or cut short."""

import json
from collections.abc import Callable
from pathlib import Path

from .._utils.disk import draft, naming_errors
from .._utils.messages import logger
from .._utils.process import log_level


def _manifest_path(path: Path) -> Path:
    """Return the hidden JSON file that lists the sizes of the files written for ``path``."""
    return path.with_name(f".{path.name}.json")


def is_whole(path: Path) -> bool:
    """Return whether every file written for ``path`` still has the size it was written with."""
    try:
        sizes = json.loads(_manifest_path(path).read_bytes())
        return all(
            (path.parent / name).stat().st_size == n for name, n in sizes.items()
        )
    except (OSError, ValueError):
        return False


def build_once(path: Path, write: Callable[[Path], None], what: str) -> Path:
    """Build a file or a folder unless it `is_whole`, and return its path.

    Other files in the folder are kept. Each file appears whole or not at all, so several
    processes may build the same path at once.

    Parameters
    ----------
    path
        The file or folder to build.
    write
        A function that builds it at the temporary path that it is given.
    what
        A description of the contents, for the log.
    """
    if is_whole(path):
        return path
    logger.info("Building %s, once, in %s", what, path.parent)
    path.parent.mkdir(parents=True, exist_ok=True)
    with draft(path.parent) as folder, log_level("warning"):
        with naming_errors(path):
            folder.mkdir()
            write(folder / path.name)
            written = [
                file.relative_to(folder) for file in folder.rglob("*") if file.is_file()
            ]
            sizes = {
                name.as_posix(): (folder / name).stat().st_size for name in written
            }
            manifest = _manifest_path(folder / path.name)
            manifest.write_text(json.dumps(sizes))
        for name in [*written, Path(manifest.name)]:  # The manifest must come last.
            _move(folder / name, path.parent / name)
    return path


def _move(source: Path, target: Path) -> None:
    """Put a new file in its place, unless another process has done so and has it open.

    Windows refuses to replace an open file.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except PermissionError:
        if not (target.exists() and target.stat().st_size == source.stat().st_size):
            raise
