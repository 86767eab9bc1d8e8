"""Handing results to whichever ArviZ is installed."""

import importlib.metadata
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import xarray as xr

from stbayes.tables.netcdf import legal_name, plain_labels
from stbayes.version import __version__

# ArviZ gives these dimensions a meaning of its own.
_RESERVED = ("chain", "draw", "sample", "__obs__")


def to_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """A `DataTree` for ArviZ 1.x. ArviZ 0.x rejects one, and gets an `InferenceData`."""
    source = {"inference_library": "stbayes", "inference_library_version": __version__}
    groups = {name: _savable(group).assign_attrs(source) for name, group in groups.items()}
    if not importlib.metadata.version("arviz").startswith("0."):
        return xr.DataTree.from_dict(groups)
    return importlib.import_module("arviz").InferenceData(**groups)


def netcdf_name(name: Hashable, taken: Collection[Hashable] = ()) -> str:
    """The name itself, unless NetCDF forbids it or it is taken. `I(c / 2)` is `I(c_per_2)`."""
    text = legal_name(name)
    while text in taken or text in _RESERVED:
        text += "_"
    return text


def _savable(group: xr.Dataset) -> xr.Dataset:
    """With names and labels that NetCDF can hold."""
    names: dict[Hashable, str] = {}
    for name in group.variables:
        if name not in ("chain", "draw") and netcdf_name(name) != name:
            names[name] = netcdf_name(name, [*group.variables, *names.values()])
    labels = {name: ((name,), plain_labels(index)) for name, index in group.indexes.items()}
    group = group.assign_coords(labels).rename(names)
    for old, new in names.items():
        group[new] = group[new].assign_attrs(long_name=str(old))
    return group
