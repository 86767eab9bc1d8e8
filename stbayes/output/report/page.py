"""The page: it gathers the parts, draws the charts and fills in page.html."""

import base64
import datetime
import importlib.resources
import io
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jinja2
import xarray as xr
from matplotlib.figure import Figure

from stbayes.errors import InputError, other_than
from stbayes.output.contents import FAILED, Chart, Contents, Verdict
from stbayes.output.plots import plot_series, plot_totals
from stbayes.output.report import change, effort, estimates, headline
from stbayes.output.report.order import Order
from stbayes.output.report.privacy import Redaction
from stbayes.output.report.provenance import Input
from stbayes.output.saving import versions
from stbayes.output.style import COLOURS
from stbayes.output.text import Summary, with_notes
from stbayes.tables.checks import Column
from stbayes.totals.compare import compare_totals

_MOST_PLOTTED = 500


class Account(NamedTuple):
    """What every result can say of itself, whatever its model."""

    summary: Summary
    warnings: list[str]
    verdicts: list[Verdict]
    tables: list[Input]
    script: str
    detection: str
    redact: Redaction


class Picture(NamedTuple):
    caption: str
    png: str
    is_half: bool = False  # of the page's width


def render(
    order: Order, totals: xr.Dataset, contents: Contents, account: Account, files: Sequence[str]
) -> str:
    every = change.series_of(totals, contents, order.trend_years)
    density, other = estimates.density(totals, contents.extent), order.compare
    composition, warnings = order.composition, list(account.warnings)
    for name, found in (("design-based", other), ("composition", composition)):
        if found is not None and (own := other_than(found.attrs.get("warning", ""), warnings)):
            warnings.append(own if name in own.casefold() else f"For the {name} estimates: {own}")
    warnings += [] if other is None else estimates.unlike(totals, other)
    redact = account.redact
    summary = with_notes(account.summary.sections, list(map(redact, account.summary.notes)))

    source = importlib.resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    return template.render(
        title=order.title or headline.title(totals),
        subject=headline.subject(totals, contents),
        files=files,
        cards=headline.cards(totals, every, contents),
        warnings=list(map(redact, warnings)),
        verdicts=[each._replace(words=redact(each.words)) for each in account.verdicts],
        failed=[each.check for each in account.verdicts if each.state == FAILED],
        overview=list(_pictures(_overview(totals, other, contents.time))),
        estimates=estimates.main(totals),
        density=density and estimates.of_density(*density, contents.extent.remark),
        about_area=contents.extent.remark,
        alongside=None if other is None else estimates.alongside(totals, other),
        changes=change.tables(every, totals) if len(every) > 1 else [],
        about_change=change.remarks(every, totals, contents),
        detection=account.detection,
        sources=estimates.sources(totals),
        composition=None if composition is None else estimates.of_composition(composition),
        ratio_of="" if composition is None else composition.attrs.get("response", ""),
        effort=effort.table_of(contents.effort),
        maps=list(_pictures(contents.maps)),
        summary=summary.html,
        validation="" if contents.validation is None else _validation(contents.validation),
        checks=list(_pictures(contents.checks)),
        methods=contents.methods,
        inputs=order.inputs,
        tables=account.tables,
        command=order.command and redact.command(order.command, order.folder),
        script=account.script,
        today=datetime.date.today().isoformat(),
        versions=versions(),
    )


def _overview(totals: xr.Dataset, other: xr.Dataset | None, time: Column) -> Iterator[Chart]:
    caption, size = "Each estimate with its interval.", (7.5, 3.4)
    # Time runs along the axis, and a second grouping gives the colours.
    names = sorted(totals["estimate"].dims, key=lambda name: (name != time, -totals.sizes[name]))
    if totals["estimate"].size > _MOST_PLOTTED:
        return
    if len(names) == 1:
        both = {"model": totals, "design-based": other}
        shown = totals if other is None else compare_totals(**both)  # type: ignore[arg-type]
        yield Chart(caption, partial(plot_totals, shown), size=size)
    elif len(names) == 2 and totals.sizes[names[1]] <= len(COLOURS):
        yield Chart(caption, partial(plot_series, totals, names[0], names[1]), size=size)


def _validation(found: xr.Dataset) -> str:
    return (
        f"Predicting each count from all the others gave a mean error of {found['bias']:.3g} and a "
        f"root mean squared error of {found['rmspe']:.3g}. The {100 * found.attrs['level']:g}% "
        f"intervals held {found['coverage']:.0%} of the counts."
    )


def _pictures(charts: Iterable[Chart]) -> Iterator[Picture]:
    """Drawn without pyplot, which would open windows and pick a backend for the host program."""
    for chart in charts:
        figure, buffer = Figure(figsize=chart.size, layout="compressed"), io.BytesIO()
        try:
            chart.draw(figure.subplots(*chart.shape))
        except InputError as error:
            yield Picture(f"A figure is left out. {error}", "")
            continue
        figure.savefig(buffer, format="png", dpi=120, bbox_inches="tight")
        yield Picture(
            chart.caption, base64.b64encode(buffer.getvalue()).decode(), chart.size[0] < 6
        )
