"""Handing results to whichever ArviZ is installed."""

import importlib.metadata
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from stbayes.inference.deferred import deferred
from stbayes.tables.netcdf import legal_name, plain_labels
from stbayes.version import __version__

# ArviZ gives these dimensions a meaning of its own.
_RESERVED = ("chain", "draw", "sample", "__obs__")


def to_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """A `DataTree` for ArviZ 1.x. ArviZ 0.x rejects one, and gets an `InferenceData`."""
    source = {"inference_library": "stbayes", "inference_library_version": __version__}
    groups = {name: _savable(group).assign_attrs(source) for name, group in groups.items()}
    if not _is_old():
        return xr.DataTree.from_dict(groups)
    return importlib.import_module("arviz").InferenceData(**groups)


def break_ties(
    groups: dict[str, xr.Dataset], name: str, gap: float, entropy: tuple[int, ...]
) -> None:
    """ArviZ 0.x counts a tie as below, so its LOO-PIT of counts needs a jittered copy of them."""
    if not _is_old():
        return
    for number, group in enumerate(["observed_data", "posterior_predictive"]):

        def jittered(values: xr.DataArray = groups[group][name], seed: int = number) -> np.ndarray:
            return values.values + gap * np.random.default_rng([*entropy, seed]).random(
                values.shape
            )

        like = groups[group][name]
        like = like.copy(deep=False, data=np.broadcast_to(0.0, like.shape))
        groups[group][f"{name}_jittered"] = deferred(jittered, like)


def _is_old() -> bool:
    return importlib.metadata.version("arviz").startswith("0.")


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
        group[new].attrs["long_name"] = str(old)
    return group
