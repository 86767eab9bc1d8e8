"""SHA-256 checksums, by which a report's inputs can be recognised."""

import hashlib
from collections.abc import Mapping

import numpy as np
import pandas as pd


def of_values(value: object) -> str:
    """Of nested values and arrays, in single precision, since loading may move a last bit."""
    if isinstance(value, pd.DataFrame):
        return of_table(value)
    if isinstance(value, Mapping):
        value = sorted(([str(key), each] for key, each in value.items()), key=lambda pair: pair[0])
    if isinstance(value, list | tuple):
        content = " ".join(map(of_values, value)).encode()
    elif (array := np.asarray(value)).dtype.kind in "biuf":
        with np.errstate(all="ignore"):
            single = np.array(array, "<f4", order="C", ndmin=1)
            single += 0
        single[np.isnan(single)] = np.nan
        content = single.tobytes()
    else:
        content = str(value).encode(errors="replace")
    return hashlib.sha256(content).hexdigest()


def of_table(table: pd.DataFrame) -> str:
    """Of the columns' names and values, in order. It is the same for a saved result's copy."""
    digest = hashlib.sha256()
    for name, values in pd.DataFrame(table).items():
        digest.update(f"{name}\0".encode(errors="replace"))
        if str(values.dtype) == "geometry":
            import shapely

            shapes = shapely.to_wkb(np.asarray(values.array), byte_order=1)
            digest.update(b"".join(filter(None, shapes)))
        elif values.dtype.kind in "biuf":
            numbers = values.to_numpy(float, na_value=np.nan)
            # NaN has many bit patterns, and zero has two.
            digest.update(np.where(np.isnan(numbers), np.nan, numbers + 0).astype("<f8").tobytes())
        else:
            text = values.astype(str).to_numpy(object, copy=True)
            text[values.isna().to_numpy()] = ""
            digest.update("\0".join(text).encode(errors="replace"))
    return digest.hexdigest()
