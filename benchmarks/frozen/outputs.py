"""Turn whatever the package returns into named arrays, which can be stored and compared."""

import json
from collections.abc import Mapping
from numbers import Number

import h5py
import mne
import numpy as np
import pandas as pd

import mne_sparse_inverse as msi

# Every public attribute of these classes is a result.
RESULT_CLASSES = (
    msi.AlphaPath,
    msi.Event,
    msi.GroupRegion,
    msi.NoiseSummary,
    msi.Region,
    msi.SourceTFR,
    msi.SpikeType,
)
FIT_ATTRIBUTES = (
    *("method", "params", "alpha", "alpha_path", "converged", "n_iter", "criterion"),
    *("history", "positions", "residual", "explained_variance", "noise", "events"),
)
FIT_METHODS = (
    "to_stc",
    "regions",
    "to_data_frame",
    "propagation",
    "to_dipoles",
    "to_tfr",
)


def flatten(value, name=""):
    """Yield a name and an array for each number, text or array that a value holds."""
    if value is None or isinstance(value, str):
        yield name, np.array("None" if value is None else f'"{value}"')
    elif isinstance(value, Number | np.generic | np.ndarray):
        array = np.asarray(value)
        if array.dtype == object:
            yield from flatten(array.tolist(), name)
        else:
            yield name, array
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from flatten(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list | tuple):
        if all(isinstance(item, str) for item in value):
            yield name, np.array(value, str)
        else:
            for index, item in enumerate(value):
                yield from flatten(item, f"{name}[{index}]")
    else:
        yield from flatten(contents(value), name)


def contents(value):
    """Return the parts of a result object that are to be compared."""
    if isinstance(value, msi.SparseFit):
        return fit_contents(value)
    if isinstance(value, msi.GroupFit):
        return {
            "regions": value.regions(),
            "to_data_frame": value.to_data_frame(),
            "long_data_frame": value.to_data_frame(long=True),
            "to_stc": value.to_stc(),
            "fits": value.fits,
            "failed": list(value.failed),
            "n_warnings": {key: len(texts) for key, texts in value.warnings.items()},
        }
    if isinstance(value, msi.JobResult):
        return {
            "status": value.status,
            "n_warnings": len(value.warnings),
            "fit": None if value.status == "failed" else value.fit,
        }
    if isinstance(value, RESULT_CLASSES):
        return attributes(value, [key for key in dir(value) if not key.startswith("_")])
    if isinstance(value, pd.DataFrame):
        columns = {key: column_values(value[key]) for key in value}
        return {
            "columns": list(value.columns),
            "index": column_values(value.index),
        } | columns
    if isinstance(value, mne.Evoked):
        # The sensor types differ in scale by orders of magnitude, so each is compared apart.
        kinds = value.get_channel_types(unique=True)
        data = {
            kind: value.data[np.equal(value.get_channel_types(), kind)]
            for kind in kinds
        }
        return data | attributes(value, ["ch_names", "times", "nave"])
    if isinstance(value, mne.Dipole):
        return attributes(value, ["times", "pos", "amplitude", "ori", "gof"])
    if isinstance(value, mne.Label):
        return attributes(value, ["vertices", "hemi"])
    if isinstance(value, mne.BiHemiLabel):
        return attributes(value, ["lh", "rh"])
    if hasattr(value, "vertices") and hasattr(value, "tstep"):  # any source estimate
        keys = ["data", "vertices", "tmin", "tstep", "subject"]
        return {"class": type(value).__name__} | attributes(value, keys)
    if value is pd.NA:
        return "<NA>"
    raise TypeError(f"There is no rule for recording a {type(value).__name__}.")


def attributes(value, names):
    """Return the named attributes of an object."""
    return {name: getattr(value, name) for name in names}


def column_values(column):
    """Return a table's column as an array if it is numeric, or else as a list."""
    values = column.to_numpy()
    return values.tolist() if values.dtype == object else values


def fit_contents(fit):
    """Return a fit's results. Of those that its method lacks, return the error's class."""
    results = {}
    for name in FIT_METHODS + FIT_ATTRIBUTES:
        try:
            member = getattr(fit, name)
            results[name] = member() if name in FIT_METHODS else member
        except (AttributeError, ValueError) as error:
            results[name] = f"raises {type(error).__name__}"
    return results


def file_layout(path):
    """List the groups, datasets, attributes and JSON keys in a saved HDF5 file.

    The values are left out, because some are sentences, which may be reworded.
    """
    with h5py.File(path) as file:
        lines = [f"attribute {key} = {value}" for key, value in file.attrs.items()]

        def describe(name, node):
            title = node.attrs.get("TITLE")
            line = f"{name}: {title}, with attributes {sorted(node.attrs)}"
            if isinstance(node, h5py.Dataset):
                line += f", {node.ndim} dimensions of {node.dtype}"
            lines.append(line)
            if title == "json":
                lines.extend(json_keys(json.loads(node[()].tobytes()), name))

        file.visititems(describe)
    return sorted(set(lines))


def json_keys(value, name):
    """Yield the path of every key in a JSON value."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{name}/{key}"
            yield from json_keys(item, f"{name}/{key}")
    elif isinstance(value, list):
        for item in value:
            yield from json_keys(item, f"{name}[]")
