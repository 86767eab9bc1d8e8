"""Fits and posteriors as NetCDF files. docs/saving.md describes the format."""

import hashlib
import importlib.metadata
import json
import math
import os
import platform
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

import stbayes as stb
from stbayes.errors import InputError
from stbayes.formulas.formula import check_storable
from stbayes.output.codec import Decoder, Encoder
from stbayes.output.files import replacing
from stbayes.result import rebuild
from stbayes.runtime import available_memory, float64

FORMAT = 1
_MODELS = {
    "SpaceTimeFit": "SpaceTimeModel",
    "SpaceTimePosterior": "SpaceTimeModel",
    "IntensityFit": "IntensityModel",
    "IntensityPosterior": "IntensityModel",
}


def versions() -> dict[str, str]:
    libraries = ("jax", "numpyro", "numpy", "scipy", "pandas", "xarray", "formulaic", "shapely")
    found = {name: importlib.metadata.version(name) for name in libraries}
    return {"stbayes": stb.__version__, "python": platform.python_version(), **found}


def save(result: Any, path: Path) -> None:
    arguments, encode = result.model._arguments, Encoder()
    check_storable(arguments)
    content = json.dumps(
        {"arguments": encode(arguments, "arguments"), "state": encode(result._state(), "state")}
    )
    with replacing(path) as draft, h5netcdf.File(draft, "w") as file:
        file.attrs["stbayes_format"] = FORMAT
        file.attrs["result"] = type(result).__name__
        file.attrs["versions"] = json.dumps(versions())
        file.attrs["content"] = content
        file.attrs["sha256"] = _digest(content, encode.arrays)
        for name, array in encode.arrays.items():
            dimensions = {f"{name}_{axis}": size for axis, size in enumerate(array.shape)}
            file.dimensions.update(dimensions)
            packing = {"compression": "gzip"} if array.size > 1000 else {}
            file.create_variable(name, tuple(dimensions), array.dtype, data=array, **packing)


@float64
def load(path: str | os.PathLike[str], **functions: Callable[..., Any]) -> Any:
    """Open a saved fit or posterior. It answers new questions without fitting again.

    Args:
        path: A file that `save` or `report` wrote.
        functions: Any function of your own that the model took as `space_corr`, `time_corr` or
            `covariates`, since a file holds no code.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"Cannot read '{path}': there is no such file. Check the path.")
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            raise InputError(f"'{path}' is not a saved stbayes result.")
    try:
        kind, content, arrays = _read(path)
        decode = Decoder(arrays, functions)
        arguments, state = (decode(json.loads(content)[part]) for part in ("arguments", "state"))
        check_storable(arguments)
        model = rebuild(getattr(stb, _MODELS[kind]), arguments)
        return getattr(stb, kind)._restore(model, state)
    except InputError:
        raise
    except (
        OSError,
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        RuntimeError,
        AttributeError,
    ) as error:
        raise InputError(
            f"'{path}' is cut short or damaged ({error}). Copy it again, or fit the model again."
        ) from error


def _read(path: Path) -> tuple[str, str, dict[str, np.ndarray]]:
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
        return file.attrs["result"], file.attrs["content"], arrays


def _digest(content: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(content.encode())
    for name in sorted(arrays):
        digest.update(arrays[name].astype(arrays[name].dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
