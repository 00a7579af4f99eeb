"""Store each case's outputs in a file, and compare new outputs with the stored ones."""

import numpy as np

TOLERANCE = 1e-6  # relative to the largest absolute value in the recorded array


def record_path(folder, name):
    """Return the path of the file that holds a case's record."""
    return folder / f"{name}.npz"


def recorded_cases(folder):
    """Return the names of the cases that have a record in a folder."""
    paths = sorted(folder.rglob("*.npz"))
    return [path.relative_to(folder).with_suffix("").as_posix() for path in paths]


def write_record(folder, name, outputs):
    """Write a case's outputs. An interrupted run leaves no incomplete record."""
    path = record_path(folder, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".partial")
    with draft.open("wb") as file:
        np.savez(file, **outputs)
    draft.replace(path)


def read_record(folder, name):
    """Return a case's recorded outputs, by name."""
    with np.load(record_path(folder, name)) as file:
        return dict(file)


def difference(old, new):
    """Return the largest relative difference between two arrays, and a description.

    Only floating-point values can be close. Any other mismatch is an infinite difference.
    """
    if old.shape != new.shape:
        return np.inf, f"shape {old.shape} became {new.shape}"
    if old.dtype.kind != new.dtype.kind:
        return np.inf, f"type {old.dtype} became {new.dtype}"
    if old.dtype.kind not in "fc":
        changed = old != new
        if changed.any():
            return np.inf, f"{old[changed][0]} became {new[changed][0]}"
        return 0.0, ""
    finite = np.isfinite(old) & np.isfinite(new)
    if not np.array_equal(old[~finite], new[~finite], equal_nan=True):
        return np.inf, "NaN or infinite values changed"
    change = np.abs(new[finite] - old[finite]).max(initial=0)
    if change == 0:
        return 0.0, ""
    scale = np.abs(old[finite]).max()
    if scale == 0:
        return np.inf, f"zeros became up to {change:.1e}"
    return change / scale, f"relative difference {change / scale:.1e}"


def compare(recorded, outputs):
    """Return "identical", "close" or "DIFFERENT", and a description of the worst output."""
    differences = {}
    for name in recorded | outputs:
        if name not in outputs:
            differences[name] = np.inf, "missing output"
        elif name not in recorded:
            differences[name] = np.inf, "extra output"
        else:
            differences[name] = difference(recorded[name], outputs[name])
    worst = max(differences, key=lambda name: differences[name][0])
    largest, description = differences[worst]
    if largest == 0:
        return "identical", ""
    if largest <= TOLERANCE:
        return "close", f"{worst}: {description}"
    count = sum(size > TOLERANCE for size, _ in differences.values())
    return (
        "DIFFERENT",
        f"{worst}: {description} ({count} of {len(differences)} outputs)",
    )
