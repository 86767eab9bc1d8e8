"""The options and steps that the commands share."""

import sys
from typing import Annotated, Any

from typer import Option

import stbayes as stb

Fixed = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Repeatable.")]
Level = Annotated[float, Option(help="The coverage of the intervals.")]
Draws = Annotated[int, Option(help="For each of two chains, with nuts or laplace.")]
Encoding = Annotated[str | None, Option(help="Of a file that is not Unicode.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, if in doubt.")]
Summary = Annotated[bool, Option("--summary", help="Also describe the fit.")]
Json = Annotated[bool, Option("--json", help="Print the totals as JSON.")]


def fixed_values(settings: list[str] | None) -> dict[str, float]:
    values = {}
    for setting in settings or []:
        name, _, value = setting.partition("=")
        try:
            values[name.strip()] = float(value)
        except ValueError:
            raise stb.InputError(f"--fixed must read like nugget=2.5, not '{setting}'.") from None
    return values


def estimate(model: Any, method: str | None, draws: int, seed: int) -> Any:
    if method in ("nuts", "laplace"):
        return model.sample(method, draws=draws, seed=seed)
    return model.fit(method)


def show(result: Any, totals: Any, summary: bool, json: bool) -> None:
    from stbayes.output.text import bullets, totals_json, totals_table

    if summary:
        print(result.summary(), end="\n\n", file=sys.stderr if json else sys.stdout)
    print(totals_json(totals) if json else totals_table(totals), flush=True)
    if result.notes and not summary:
        print(f"\nNotes\n{bullets(result.notes)}", file=sys.stderr)
