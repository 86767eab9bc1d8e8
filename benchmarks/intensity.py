"""The intensity model on the seal photographs, on ten times as many, and on many flights."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import shapely
from common import clock, data_file, heading, in_turn, median_seconds, peak_gigabytes, row, unit

import stbayes as stb


def in_strips(plots: pd.DataFrame, count: int) -> pd.DataFrame:
    """Each photograph cut into strips, with its animals scattered among them."""
    corners = shapely.get_coordinates(plots.geometry).reshape(len(plots), 5, 1, 2)
    steps = np.linspace(0, 1, count + 1)[:, None]
    near, far = (
        corners[:, a] + steps * (corners[:, b] - corners[:, a]) for a, b in ((0, 1), (3, 2))
    )
    rings = np.stack([near[:, :-1], near[:, 1:], far[:, 1:], far[:, :-1]], axis=2)
    counts = np.random.default_rng(0).multinomial(plots["counts"], np.full(count, 1 / count))
    return type(plots)({"counts": counts.ravel()}, geometry=shapely.polygons(rings).ravel())


def flights(count: int) -> pd.DataFrame:
    """Each has 5,000 photographs in 40 lines, over herds round eight places that move a little."""
    rng, tables = np.random.default_rng(0), []
    places, (line, step) = rng.uniform(10, 90, (8, 2)), np.mgrid[:40, :125].reshape(2, -1)
    for year in range(count):
        x, y = 2.5 * line + rng.uniform(0.4, 2.1), 0.8 * step + 0.4
        moved = places + rng.normal(0, 2, places.shape)
        mean = 0.05 + sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 80) for a, b in moved)
        counts = rng.negative_binomial(mean / 3, 0.25)
        tables.append(pd.DataFrame({"x": x, "y": y, "year": year, "count": counts}))
    return pd.concat(tables, ignore_index=True)


def totals_of(table: pd.DataFrame) -> object:
    region = shapely.box(0, 0, 100, 100)
    return stb.IntensityModel("count ~ 1", table, region, width=0.7, time="year").fit().total()


def main() -> None:
    warnings.simplefilter("error", stb.StbayesWarning)
    plots, outline = (stb.read_table(data_file(f"seals/{n}.shp")) for n in ("plots", "outline"))
    many = in_strips(plots, 10)

    def total(table: pd.DataFrame) -> float:
        return stb.IntensityModel("counts ~ 1", table, outline).fit().total()["estimate"].item()

    heading("case", "measured")
    row("seals: the first call", f"{clock(lambda: total(plots)):.1f} s")
    seconds = median_seconds(lambda: total(plots), 9)
    row("seals: geometry, fit and total", f"{seconds:.2f} s, {seconds / unit(487):.0f} U(487)")
    seconds, ratio = in_turn(lambda: total(many), lambda: total(plots))
    row("ten times the plots", f"{seconds:.1f} s, {ratio:.1f} × that, in {peak_gigabytes():.2f} GB")

    results = []
    model = stb.IntensityModel("counts ~ 1", plots, outline)
    seconds = clock(lambda: results.extend([drawn := model.sample(), drawn.total()]))
    row("seals: NUTS and total, compiling included", f"{seconds:.0f} s, with no warning")
    row("the total by NUTS", "{estimate:.0f} ± {se:.0f}".format(**results[1]))
    for count in (5, 10, 20):
        seconds = clock(partial(totals_of, flights(count)))
        row(f"{count} flights, compiling included", f"{seconds:.0f} s, {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
