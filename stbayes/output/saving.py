"""Fits and posteriors as NetCDF files. docs/architecture.md describes the format."""

import hashlib
import importlib.metadata
import io
import json
import math
import platform
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import h5netcdf
import numpy as np

from stbayes.errors import InputError
from stbayes.formulas.formula import check_storable
from stbayes.output.codec import Decoder, Encoder
from stbayes.output.files import check_result_path, replacing
from stbayes.output.migration import FORMAT, migrated
from stbayes.runtime import available_memory
from stbayes.version import __version__

_PARTS = ("arguments", "state")


class Saved(NamedTuple):
    kind: str  # the result's class
    arguments: Mapping[str, object]
    state: Mapping[str, object]
    format: int = FORMAT


def versions() -> dict[str, str]:
    libraries = ("jax", "numpyro", "numpy", "scipy", "pandas", "xarray", "formulaic", "shapely")
    found = {name: importlib.metadata.version(name) for name in libraries}
    return {"stbayes": __version__, "python": platform.python_version(), **found}


def write(saved: Saved, path: Path) -> None:
    check_result_path(path)
    check_storable(saved.arguments)
    encode = Encoder()
    content = json.dumps({part: encode(getattr(saved, part), part) for part in _PARTS})
    # In memory first: when the disk fills under it, HDF5 can crash the whole process.
    with h5netcdf.File(whole := io.BytesIO(), "w") as file:
        file.attrs["stbayes_format"] = FORMAT
        file.attrs["result"] = saved.kind
        file.attrs["versions"] = json.dumps(versions())
        file.attrs["content"] = content
        file.attrs["sha256"] = _digest(content, encode.arrays)
        for name, array in encode.arrays.items():
            dimensions = {f"{name}_{axis}": size for axis, size in enumerate(array.shape)}
            file.dimensions.update(dimensions)
            packing = {"compression": "gzip"} if array.size > 1000 else {}
            file.create_variable(name, tuple(dimensions), array.dtype, data=array, **packing)
    with replacing(path) as draft:
        draft.write_bytes(whole.getbuffer())


def read(path: Path, functions: Mapping[str, Callable[..., object]]) -> Saved:
    if not path.is_file():
        raise InputError(f"Cannot read '{path}': there is no such file. Check the path.")
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            raise InputError(f"'{path}' is not a saved stbayes result.")
    with h5netcdf.File(path, "r") as file:
        if "stbayes_format" not in file.attrs:
            raise InputError(f"'{path}' is a NetCDF or HDF5 file, but not a saved stbayes result.")
        if (found := int(file.attrs["stbayes_format"])) > FORMAT:
            raise InputError(
                f"'{path}' has format {found}, from a newer stbayes. This one reads up to format "
                f"{FORMAT}. Upgrade stbayes to open it."
            )
        if sum(8 * math.prod(each.shape) for each in file.variables.values()) > available_memory():
            raise InputError(f"'{path}' holds more than fits in the memory that is available.")
        arrays = {name: np.asarray(each[...]) for name, each in file.variables.items()}
        if _digest(file.attrs["content"], arrays) != file.attrs["sha256"]:
            raise ValueError("its checksum differs")
        decode, content = Decoder(arrays, functions, found == 2), json.loads(file.attrs["content"])
        arguments, state = (decode(content[part]) for part in _PARTS)
        saved = Saved(file.attrs["result"], arguments, state, found)
    check_storable(migrated(saved.arguments, found))
    return saved


def _digest(content: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(content.encode())
    for name in sorted(arrays):
        digest.update(arrays[name].astype(arrays[name].dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
