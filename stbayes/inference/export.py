"""Handing results to whichever ArviZ is installed."""

import importlib.metadata
from collections.abc import Mapping
from typing import Any

import xarray as xr

from stbayes.version import __version__


def to_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """A `DataTree` for ArviZ 1.x. ArviZ 0.x rejects one, and gets an `InferenceData`."""
    source = {"inference_library": "stbayes", "inference_library_version": __version__}
    groups = {name: group.assign_attrs(source) for name, group in groups.items()}
    if not importlib.metadata.version("arviz").startswith("0."):
        return xr.DataTree.from_dict(groups)
    return importlib.import_module("arviz").InferenceData(**groups)
