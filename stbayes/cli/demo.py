"""`stbayes demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import stbayes as stb


def demo(
    write_data: Annotated[
        Path | None, Option(metavar="FILE", help="Also save the moose survey as CSV.")
    ] = None,
) -> None:
    """Analyse two simulated surveys, and compare the totals with the truth."""
    from stbayes.output.text import totals_table

    survey = stb.datasets.simulated_survey()
    if write_data is not None:
        try:
            survey.to_csv(write_data, index=False, mode="x")
        except OSError as error:
            raise stb.InputError(
                f"Cannot write '{write_data}': {error.strerror or error}."
            ) from error
    print(
        f"A simulated aerial survey of {survey['site'].nunique()} sites. Each year "
        f"{survey.groupby('year')['count'].count().max()} were flown, but none in 2021.\n"
    )
    fit = stb.SpaceTimeModel("count ~ stratum", survey, x="x", y="y", time="year").fit()
    totals = fit.total()
    change = stb.difference(totals, 2024, 2023)
    print(fit.summary(), end="\n\n")
    print(totals_table(totals, truth=survey.groupby("year")["true_count"].sum().tolist()))
    print(f"\nChange from 2023 to 2024: {change['estimate']:.0f} ± {change['se']:.0f}")

    photos, boundary = stb.datasets.simulated_photo_survey()
    print(f"\n\nA simulated survey of seals on ice, in {len(photos):,} aerial photographs.\n")
    surface = stb.IntensityModel("count ~ 1", photos, boundary).fit()
    print(surface.summary(), end="\n\n")
    print(totals_table(surface.total(), truth=boundary["true_count"].tolist()))
    print(
        "\nFor your own survey:\n"
        '  stbayes total FILE --formula "count ~ stratum" --x x --y y --time year\n'
        '  stbayes area-total PLOTS --boundary FILE --formula "count ~ 1"'
    )
