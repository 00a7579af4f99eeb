"""Files that are made once, and made again if they were damaged."""

import json
from collections.abc import Callable
from pathlib import Path

from .._utils.disk import draft, write_whole
from .._utils.messages import logger
from .._utils.process import log_level


def _receipt(path: Path) -> Path:
    return path.with_name(f".{path.name}.json")


def is_whole(path: Path) -> bool:
    """Tell whether a file, or each that was made in a folder, has the size it was made with."""
    try:
        sizes = json.loads(_receipt(path).read_bytes())
        return all(
            (path.parent / name).stat().st_size == n for name, n in sizes.items()
        )
    except (OSError, ValueError):
        return False


def cached(path: Path, write: Callable[[Path], None], what: str) -> Path:
    """Make a file or folder unless it `is_whole`. Whatever else the folder holds is kept.

    Each file appears whole or not at all, so several processes may do this at once.
    """
    if is_whole(path):
        return path
    logger.info("Building %s, once, in %s", what, path.parent)
    path.parent.mkdir(parents=True, exist_ok=True)
    with draft(path.parent) as folder, log_level("warning"):
        folder.mkdir()
        write(folder / path.name)
        made = [
            file.relative_to(folder) for file in folder.rglob("*") if file.is_file()
        ]
        sizes = {name.as_posix(): (folder / name).stat().st_size for name in made}
        for name in made:
            (path.parent / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).replace(path.parent / name)
    write_whole(_receipt(path), json.dumps(sizes).encode(), overwrite=True)
    return path
