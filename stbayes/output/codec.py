"""Settings, tables and draws as JSON that points to named arrays. See docs/architecture.md.

Decoding builds only the types that are listed here, so a file cannot make it run anything.
"""

import datetime
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from numpyro.distributions import transforms

from stbayes.errors import InputError
from stbayes.formulas.formula import check_storable
from stbayes.geometry.mesh import Mesh
from stbayes.priors import StandardDeviationPrior
from stbayes.runtime import Json
from stbayes.survey.detection import Detection, detection_from, from_format_2
from stbayes.tables.checks import has_geometry

_DISTRIBUTIONS = (
    "Beta Cauchy Chi2 Dirichlet Exponential Gamma Gumbel HalfCauchy HalfNormal InverseGamma "
    "Kumaraswamy Laplace Logistic LogNormal LogUniform Normal Pareto StudentT Uniform Weibull "
    "LeftTruncatedDistribution RightTruncatedDistribution TwoSidedTruncatedDistribution "
    "TransformedDistribution"
)
_PRIORS: dict[str, type] = {
    **{name: getattr(dist, name) for name in _DISTRIBUTIONS.split()},
    **{n: getattr(transforms, n) for n in ("PowerTransform", "ExpTransform", "SigmoidTransform")},
    "StandardDeviationPrior": StandardDeviationPrior,
}


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def __call__(self, value: object, name: str) -> Json:
        """`name` only makes the arrays easy to find for someone who opens the file."""
        if isinstance(value, np.generic | jax.Array):
            value = np.asarray(value)
            value = value if value.ndim else pd.Series([value[()]]).tolist()[0]
        if value is None or isinstance(value, str | bool | int):
            return value
        if isinstance(value, float):
            return value if np.isfinite(value) else {"float": str(value)}
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, datetime.date):
            return {"moment" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
        if isinstance(value, pd.Period):
            return {"period": [value.ordinal, value.freqstr]}
        if isinstance(value, pd.Interval):
            return {"interval": self([value.left, value.right, value.closed], name)}
        if isinstance(value, datetime.timedelta):
            return {"duration": [int((ticks := pd.Timedelta(value)).asm8.view("i8")), ticks.unit]}
        if name == "arguments_terms" and value:
            return {"function": "terms"}
        if isinstance(value, list | tuple):
            return [self(each, name) for each in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            key = f"v{len(self.arrays)}_{re.sub(r'[^A-Za-z0-9]+', '_', name)[-40:]}"
            self.arrays[key] = value.astype("i1") if value.dtype.kind == "b" else value
            return {"array": [key, value.dtype.name]}
        if isinstance(value, np.ndarray):
            return self(value.tolist(), name)
        if isinstance(value, xr.DataArray):
            return self(value.to_series().dropna().to_dict() if value.ndim else value.item(), name)
        if isinstance(value, Mapping):
            return {"pairs": [[self(k, name), self(v, f"{name}_{k}")] for k, v in value.items()]}
        if isinstance(value, pd.DataFrame):
            return {"table": self._table(value, name)}
        if isinstance(value, Mesh):
            parts = ("vertices", "triangles", "barrier")[: 3 if value.barrier.any() else 2]
            return {"mesh": [self(getattr(value, part), f"{name}_{part}") for part in parts]}
        if isinstance(value, Detection):
            return {"detection": self(_storable(value.arguments), name)}
        return self._other(value, name)

    def _other(self, value: object, name: str) -> Json:
        kind = type(value).__name__
        if _PRIORS.get(kind) is type(value):
            names = [n for n in inspect.signature(type(value)).parameters if n != "validate_args"]
            found = {n: getattr(value, n.replace("base_distribution", "base_dist")) for n in names}
            return {"prior": [kind, self(found, name)]}
        if isinstance(value, dist.Distribution | transforms.Transform):
            raise InputError(
                f"A prior that uses {kind} cannot be saved. Use one of {', '.join(_PRIORS)}."
            )
        if hasattr(value, "wkb_hex"):
            return {"geometry": value.wkb_hex}
        if hasattr(value, "to_wkt") and kind == "CRS":
            return value.to_wkt()
        if callable(value):
            return {"function": name.rpartition("arguments_")[2]}
        # Such as a list or a time of day in a column that no model can use.
        return str(value)

    def _table(self, table: pd.DataFrame, name: str) -> Json:
        levels = [table.index.get_level_values(n).to_series() for n in range(table.index.nlevels)]
        is_spatial = has_geometry(table)
        return {
            "columns": [[self(n, name), self._column(v, f"{name}_{n}")] for n, v in table.items()],
            "index": [self._column(values, f"{name}_index") for values in levels],
            "index_names": self(list(table.index.names), name),
            "geometry": [table.active_geometry_name, self(table.crs, name)] if is_spatial else None,
        }

    def _column(self, values: pd.Series, name: str) -> Json:
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = self._column(values.cat.categories.to_series(), name)
            return {"factor": [self(values.cat.codes.to_numpy(), name), levels, values.cat.ordered]}
        if values.dtype.kind == "M":
            zone = values.dt.tz and _zone_name(values.dt.tz)
            ticks = (values.dt.tz_convert(None) if zone else values).to_numpy()
            return {"dates": [self(ticks.view("i8"), name), values.dt.unit, zone]}
        if values.dtype.kind in "biuf":
            if isinstance(values.dtype, np.dtype):
                return self(values.to_numpy(), name)
            plain = values.to_numpy(float, na_value=np.nan) if values.hasnans else values.tolist()
            return self(np.asarray(plain), name)
        try:
            codes, distinct = pd.factorize(values.astype(object))
        except TypeError:
            codes, distinct = pd.factorize(values.astype(str))
        return {"coded": [self(codes, name), self(list(distinct), name)]}


def _storable(detection: dict[str, object]) -> dict[str, object]:
    """Making a Detection evaluates its formula, so that is checked first."""
    if "formula" in detection:
        check_storable(detection)
    return detection


def _zone_name(zone: datetime.tzinfo) -> str:
    """dateutil's zones know only their file. A zone with no name leaves the same moments in UTC."""
    name = re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", str(zone))
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError, TypeError):
        return "UTC"
    return name


def _uncoded(codes: np.ndarray, distinct: list[object]) -> Any:
    if {*map(type, distinct)} in ({pd.Period}, {pd.Interval}, {pd.Timedelta}):
        return pd.Series(distinct).array.take(codes, allow_fill=True)
    return pd.Series([*distinct, None], dtype=object).to_numpy()[codes]


class Decoder:
    def __init__(
        self,
        arrays: Mapping[str, np.ndarray],
        functions: Mapping[str, Callable[..., object]],
        is_format_2: bool = False,
    ) -> None:
        self._arrays, self._functions, self._is_format_2 = arrays, functions, is_format_2

    def __call__(self, value: Json) -> Any:
        if isinstance(value, list):
            return [self(each) for each in value]
        if not isinstance(value, dict):
            return value
        match next(iter(value.items())):
            case "float", text:
                return float(text)
            case "moment", text:
                return pd.Timestamp(text)
            case "date", text:
                return datetime.date.fromisoformat(text)
            case "period", [ordinal, frequency]:
                return pd.Period(ordinal=ordinal, freq=frequency)
            case "interval", ends:
                return pd.Interval(*self(ends))
            case "duration", [ticks, "s" | "ms" | "us" | "ns" as unit]:
                return pd.Timedelta(np.timedelta64(ticks, unit))
            case "array", [key, kind]:
                return self._arrays[key].astype(bool) if kind == "bool" else self._arrays[key]
            case "pairs", pairs:
                return {tuple(k) if isinstance(k, list) else k: v for k, v in self(pairs)}
            case "table", table:
                return self._table(table)
            case "factor", [codes, levels, ordered]:
                return pd.Categorical.from_codes(self(codes), self(levels), ordered)
            case "dates", [ticks, "s" | "ms" | "us" | "ns" as unit, zone]:
                moments = pd.DatetimeIndex(self(ticks).view(f"M8[{unit}]"))
                return moments.tz_localize("UTC").tz_convert(zone) if zone else moments
            case "coded", [codes, distinct]:
                return _uncoded(self(codes), self(distinct))
            case "geometry", text:
                import shapely

                return shapely.from_wkb(text)
            case "mesh", [_, _] | [_, _, _] as parts:
                return Mesh(*self(parts))
            case "detection", arguments:
                given = from_format_2(self(arguments)) if self._is_format_2 else self(arguments)
                return detection_from(_storable(given), is_format_2=False)
            case "prior", [kind, arguments]:
                return _PRIORS[kind](**self(arguments))
            case "function", name:
                if name not in self._functions:
                    what, like = (
                        ("terms", "[...]") if name == "terms" else ("a function", "function")
                    )
                    raise InputError(
                        f"This result used {what} of your own as {name}=, and files hold no "
                        f"code. Pass it again, as in stb.load(path, {name}={like})."
                    )
                return self._functions[name]
        raise ValueError(f"unknown entry {next(iter(value))!r}")

    def _table(self, saved: Mapping[str, Json]) -> pd.DataFrame:
        levels, names = self(saved["index"]), self(saved["index_names"])
        if len(levels) > 1:
            index = pd.MultiIndex.from_arrays(levels, names=names)
        else:
            index = pd.Index(levels[0], name=names[0])
        columns = {number: self(column) for number, (_, column) in enumerate(saved["columns"])}
        table = pd.DataFrame(columns, pd.RangeIndex(len(index)))
        table = table.set_axis([self(name) for name, _ in saved["columns"]], axis=1).set_axis(index)
        if saved["geometry"] is None:
            return table
        import geopandas

        geometry = saved["geometry"]
        return geopandas.GeoDataFrame(table, geometry=geometry[0], crs=geometry[1])
