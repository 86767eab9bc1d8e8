"""The format of saved files and pickles, and what earlier ones need to open as they were."""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stbayes.covariance.correlations import EXPONENTIAL
from stbayes.errors import CHECKS, InputError
from stbayes.families.registry import FAMILIES
from stbayes.formulas.formula import MARK, Design, Formula, bare_names
from stbayes.formulas.measures import kind_of
from stbayes.tables.checks import Crs
from stbayes.tables.names import as_asked, is_text, match, spellings

if TYPE_CHECKING:
    from stbayes.geometry.shapes import Layer

FORMAT = 3
# Columns that are added and crossed, with an intercept, mean the same in every format.
_NAME = r"\s*(?:1|[^\W\d][\w.]*|`[^`]+`)\s*"
_FACTOR = re.compile(r"(?:factor|C)\(\s*`?([^`(),]+?)`?\s*[,)]")
_PLAIN = re.compile(rf"{_NAME}~(?:\s*1\s*|(?:(?!\s*1){_NAME}[+*])*(?!\s*1){_NAME})")


def migrated(arguments: Mapping[str, object], saved_as: int) -> Mapping[str, object]:
    """A model's arguments, such that they mean now what they meant in that format."""
    if saved_as < 2:
        arguments = _from_format_1(arguments)
    if saved_as < 3:
        arguments = _from_format_2(arguments)
    if arguments.get("space_corr") == EXPONENTIAL:
        # A file does not say whether it was left out, as it must be beside a mesh.
        arguments = {**arguments, "space_corr": EXPONENTIAL}
    return arguments


def _from_format_1(arguments: Mapping[str, object]) -> Mapping[str, object]:
    text = str(arguments["formula"])
    is_plain = _PLAIN.fullmatch(text) and arguments.get("strata") is None
    return {
        **arguments,
        "formula": text if is_plain else text + MARK.format(1),
        _table_name(arguments): _with_levels_apart(_table(arguments)),
        "crs": _crs_of_format_1(arguments),
    }


def _from_format_2(arguments: Mapping[str, Any]) -> Mapping[str, object]:
    from stbayes.formulas.format_2 import marked

    table, response = _table(arguments), arguments["formula"].partition("~")[0]
    formulas = {"formula": marked(arguments["formula"], table)}
    if "data" in arguments:
        # A variance is read with the formula's response before it.
        variance = response + (arguments.get("variance") or "~ 1")
        formulas["variance"] = marked(variance, table).removeprefix(response)
    arguments = {**arguments, **formulas}
    changes = {
        "crs": _crs_of_format_2(arguments),
        _table_name(arguments): _with_factors_kept(arguments),
        "accept": list(CHECKS),
    }
    if "data" in arguments:
        is_latent = FAMILIES[arguments["family"]].is_latent
        changes["nugget"] = True if is_latent and arguments["covariance"] != "two_field" else None
        changes["plain_means"] = not FAMILIES[arguments["family"]].is_linear
    else:
        changes["published"] = True
    return {**arguments, **changes}


def _with_factors_kept(arguments: Mapping[str, Any]) -> pd.DataFrame:
    """Durations, periods and dates in text were factors, and 0.3 was not 0.1 + 0.2.

    Today only categories are read so.
    """
    table, texts = _table(arguments), [arguments["formula"]]
    if variance := arguments.get("variance"):
        texts.append(f"response {variance}")
    bare = {match(name, table.columns) for text in texts for name in bare_names(text)}
    kept = [name for name, values in table.items() if name in bare and kind_of(values)]
    for name in {match(each, table.columns) for each in _FACTOR.findall(" ".join(texts))}:
        if name in table.columns and table[name].dtype.kind == "f":
            levels = table[name].dropna().unique()
            if len({f"{level:.15g}" for level in levels}) < len(levels):
                kept.append(name)
    return table.astype(dict.fromkeys(kept, "category")) if kept else table


def needs_mark(
    formula: Formula, designs: Iterable[Design], arguments: Mapping[str, object]
) -> bool:
    """Whether a formula of format 1 would mean anything else as it is read today."""
    table = _table(arguments)
    columns = {name: table.get(match(name, table.columns)) for name in formula.columns}
    used = pd.DataFrame(columns, index=table.index)
    try:
        today = Formula(formula.text.removesuffix(MARK.format(1)), used)
        old, new = formula.response_values(used), today.response_values(used)
        is_same = today.response == formula.response and np.array_equal(old, new, equal_nan=True)
        return not (is_same and all(design.is_like(today) for design in designs))
    except InputError:
        return True


def holding_negative_ar1(
    arguments: Mapping[str, Any], spec: Any, state: Mapping[str, Any]
) -> dict[str, object]:
    """The arguments to change, if format 1 fitted an AR(1) coefficient that is now out of reach.

    Between surveys that are many steps apart, today's search has only positive ones.
    """
    found = {}
    for number, saved in enumerate(state.get("strata", ())):
        if (value := saved.get("values", {}).get("time_ar1", 0)) < 0:
            label, stratum = list(spec.strata.items())[number]
            if stratum.structure.parameters["time_ar1"].steps > 1:
                found[label] = value
    if not found:
        return {}
    fixed, priors = (dict(arguments[name] or {}) for name in ("fixed", "priors"))
    held = {k: s.fixed["time_ar1"] for k, s in spec.strata.items() if "time_ar1" in s.fixed}
    priors.pop("time_ar1", None)
    return {"fixed": {**fixed, "time_ar1": found.get(None, held | found)}, "priors": priors}


def _table_name(arguments: Mapping[str, object]) -> str:
    return "data" if "data" in arguments else "plots"


def _table(arguments: Mapping[str, Any]) -> pd.DataFrame:
    return arguments[_table_name(arguments)]


def _with_levels_apart(table: pd.DataFrame) -> pd.DataFrame:
    """Format 1 took '<b>low</b>' and 'low' as two levels, as only categories now are."""
    alike = [name for name, values in table.items() if is_text(values) and spellings(values)]
    return table.astype(dict.fromkeys(alike, "category")) if alike else table


def _layers_to_project(arguments: Mapping[str, Any]) -> list["Layer"]:
    """The table and any boundary, or nothing if the coordinates were taken as they stood."""
    table, crs, columns = _table(arguments), arguments["crs"], (arguments["x"], arguments["y"])
    is_by_columns = "data" in arguments and columns[0] is not None
    if str(crs) == "planar" or (is_by_columns and crs is None):
        return []
    from stbayes.geometry.shapes import Layer, located

    table = as_asked(pd.DataFrame(table) if is_by_columns else table, columns)
    layers = [located("the table", table, *columns)]
    if "boundary" in arguments:
        layers.append(Layer.of("boundary", arguments["boundary"]))
    return layers


def _crs_of_format_1(arguments: Mapping[str, Any]) -> Crs | None:
    """What gives the plane that format 1 chose, since its ranges and areas are in those units."""
    crs = arguments["crs"]
    if not (layers := _layers_to_project(arguments)):
        return crs
    from stbayes.geometry.projection import AS_PLANE, read_crs
    from stbayes.geometry.shapes import crs_as_in_format_1

    # It took a projected layer to the degrees that crs= named, and estimated ranges there.
    given, own = read_crs(crs), layers[0].crs
    if given and own and given.is_geographic and not own.is_geographic:
        return AS_PLANE + given.to_wkt()
    return crs_as_in_format_1(layers, crs)


def _crs_of_format_2(arguments: Mapping[str, Any]) -> Crs | None:
    if not (layers := _layers_to_project(arguments)):
        return arguments["crs"]
    from stbayes.geometry.shapes import crs_as_in_format_2

    return crs_as_in_format_2(layers, arguments["crs"])
