"""A folder that can be filed: an HTML report, the totals and predictions, and the saved result."""

import base64
import datetime
import importlib.resources
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from stbayes.errors import InputError, listening, quietly
from stbayes.formulas.formula import check_storable
from stbayes.output import methods
from stbayes.output.files import replacing, write_csv
from stbayes.output.plots import plot_totals
from stbayes.output.saving import versions
from stbayes.output.text import align, totals_table
from stbayes.spacetime.result import Predictor
from stbayes.totals.results import as_table, check_totals

_MOST_ROWS = 200


class Picture(NamedTuple):
    caption: str
    png: str


def write_report(result: Any, folder: Path, totals: xr.Dataset | None) -> Path:
    folder = folder.expanduser()
    check_storable(result.model._arguments)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder '{folder}': {error.strerror}.") from error
    with listening() as heard:
        default = result.total() if totals is None else totals
    check_totals("totals", totals := default)
    if "observed" not in totals or totals.attrs.get("method") != result.method:
        raise InputError("A report takes this result's own total() or mean(), which it describes.")
    is_sites = isinstance(result, Predictor)
    with quietly():
        predictions = _site_table(result, totals) if is_sites else _surface_table(result, totals)
        maps, checks = list(_maps(result, is_sites)), list(_checks(result, is_sites))
        validation = _validation(result, totals.attrs["level"])
    warnings = list(dict.fromkeys([*result.model._warnings, *heard]))
    if (own := totals.attrs.get("warning")) and own not in " ".join(warnings):
        warnings.append(own)

    table = totals_table(totals)
    has_trend = len({*totals["estimate"].dims} - {"method"}) == 1 and totals["estimate"].size <= 500
    source = importlib.resources.files("stbayes.output").joinpath("report.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        .from_string(source)
        .render(
            response=result._spec.formula.response,
            quantity=totals.attrs.get("quantity", "total"),
            headline=_headline(result, totals, table.rows),
            warnings=warnings,
            table=align(table.rows[: _MOST_ROWS + 1], table.left).html,
            hidden=max(len(table.rows) - 1 - _MOST_ROWS, 0),
            trend=[_picture("Each estimate with its interval.", lambda ax: plot_totals(totals, ax))]
            if has_trend
            else [],
            maps=maps,
            summary=result.summary()._repr_html_(),
            validation=validation,
            checks=checks,
            methods=methods.describe(result, totals),
            today=datetime.date.today().isoformat(),
            versions=versions(),
        )
    )
    result.save(folder / "result.nc")
    write_csv(as_table(totals), folder / "totals.csv")
    write_csv(predictions, folder / "predictions.csv")
    with replacing(folder / "report.html") as draft:
        draft.write_text(page, "utf-8")
    return folder / "report.html"


def _headline(result: Any, totals: xr.Dataset, rows: Any) -> dict[str, str] | None:
    """The one total, or the last one that rests on a survey. Totals by region have no headline."""
    dimensions, chosen = totals["estimate"].dims, 1
    if dimensions:
        if dimensions != (getattr(result._spec.survey, "time", None),):
            return None
        surveyed: Any = np.flatnonzero(totals["surveyed"]) if "surveyed" in totals else []
        chosen = 1 + (surveyed[-1] if len(surveyed) else totals["estimate"].size - 1)
    *labels, value, interval, counted = rows[chosen][: len(dimensions) + 3]
    estimate, se = value.split(" ± ")
    when = f"{dimensions[0]} {labels[0]}" if dimensions else ""
    level = f"{100 * totals.attrs['level']:g}%"
    return {
        "when": when,
        "estimate": estimate,
        "se": se,
        "interval": interval,
        "level": level,
        "counted": counted,
    }


def _site_table(result: Any, totals: xr.Dataset) -> pd.DataFrame:
    """The user's own columns, so that each site can be recognised, and then the predictions."""
    table = result._spec.survey.frame.table
    table = table.loc[:, [str(kind) != "geometry" for kind in table.dtypes]].reset_index(drop=True)
    predicted = as_table(result.predict(level=totals.attrs["level"])).drop(columns="row")
    return pd.concat(
        [table.rename(columns={n: f"{n}_given" for n in predicted}), predicted], axis=1
    )


def _surface_table(result: Any, totals: xr.Dataset) -> pd.DataFrame:
    estimator = totals.attrs.get("overdispersion", "trimmed")
    surface = result.surface(level=totals.attrs["level"], overdispersion=estimator)
    table = as_table(surface).dropna(subset="estimate")
    table[["x", "y"]] = result._spec.survey.plane.restore(table[["x", "y"]].to_numpy())
    return table[["x", "y", "estimate", "se", "lower", "upper"]]


def _maps(result: Any, is_sites: bool) -> Iterator[Picture]:
    subject, survey = "density", result._spec.survey
    settings = {}
    if is_sites:
        subject = "count at each site"
        if survey.time is not None:
            settings["time"] = survey.frame.table[survey.time][survey.frame.surveyed].max()
    for what, caption in (("estimate", f"The predicted {subject}."), ("se", "Its standard error.")):
        yield _picture(
            caption, lambda ax, what=what: result.plot_map(what, ax, **settings), size=(7.5, 5.5)
        )


def _checks(result: Any, is_sites: bool) -> Iterator[Picture]:
    if not is_sites:
        caption = "Squared residuals, and the estimates of overdispersion that they give."
        yield _picture(caption, lambda axes: result.plot_residuals(axes=axes), (1, 2), (10, 4.4))
    elif hasattr(result, "cross_validate"):
        count = len(result._spec.strata)
        caption = (
            "How unlike two counts are, by their distance: the data (points) and the model (lines)."
        )
        if count <= 6:
            yield _picture(caption, result.plot_variogram, (count, 1), (7.5, 4 * count))
        caption = "Residuals. If the model holds, they follow the dashed lines without pattern."
        yield _picture(caption, result.plot_residuals, (2, 2), (9, 7))


def _validation(result: Any, level: float) -> str:
    if not hasattr(result, "cross_validate"):
        return ""
    found = result.cross_validate(level=level)
    return (
        f"Predicting each count from all the others gave a mean error of {found['bias']:.3g} and a "
        f"root mean squared error of {found['rmspe']:.3g}. The {100 * level:g}% intervals held "
        f"{found['coverage']:.0%} of the counts."
    )


def _picture(
    caption: str, draw: Callable[..., Any], shape: Any = (1, 1), size: Any = (7.5, 4.2)
) -> Picture:
    """Drawn without pyplot, which would open windows and pick a backend for the host program."""
    figure, buffer = Figure(figsize=size, layout="compressed"), io.BytesIO()
    draw(figure.subplots(*shape))
    figure.savefig(buffer, format="png", dpi=120, bbox_inches="tight")
    return Picture(caption, base64.b64encode(buffer.getvalue()).decode())
