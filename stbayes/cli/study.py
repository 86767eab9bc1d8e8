"""`stbayes study`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import stbayes as stb
from stbayes.cli.options import refuse_idle
from stbayes.errors import check_choice


def study(
    context: Context,
    name: Annotated[str, Argument(help="higham, higham-laplace, dumelle or verhoef-jansen.")],
    setting: Annotated[list[str] | None, Option(help="Run only this one. Repeatable.")] = None,
    replicates: Annotated[int, Option(help="For each setting, up to 100,000.")] = 500,
    seed: Annotated[int, Option(help="Of the simulated data.")] = 0,
    workers: Annotated[int | None, Option(help="Processes. The default is one a core.")] = None,
    cluster: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
    save: Annotated[Path | None, Option(metavar="FILE", help="Save as it goes, or resume.")] = None,
    settings: Annotated[bool, Option("--list", help="List the settings, and stop.")] = False,
    json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Run a published simulation study."""
    from stbayes.output.text import study_table, totals_json

    scenarios, estimators = stb.published_study(name)
    if settings:
        others = (each for each in context.params if each not in ("name", "settings"))
        refuse_idle(context, dict.fromkeys(others, "with --list, which runs nothing"))
        print(*scenarios, sep="\n")
        return
    for each in setting or []:
        check_choice("--setting", each, scenarios)
    chosen = {each: scenarios[each] for each in setting or scenarios}
    result = stb.run_study(
        chosen, estimators, replicates, seed=seed, workers=workers, client=cluster, path=save
    )
    print(totals_json(result) if json else study_table(result))
    if (result["failure_rate"] == 1).all():
        raise stb.InputError("Every estimate failed, so the study has no usable figures.")
