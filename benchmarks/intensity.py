"""The intensity model on the seal photographs, and on ten times as many."""

import warnings

import numpy as np
import pandas as pd
import shapely
from common import clock, data_file, heading, in_turn, median_seconds, peak_gigabytes, row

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


def main() -> None:
    warnings.simplefilter("error", stb.StbayesWarning)
    plots, outline = (stb.read_table(data_file(f"seals/{n}.shp")) for n in ("plots", "outline"))
    many = in_strips(plots, 10)

    def total(table: pd.DataFrame) -> float:
        return stb.IntensityModel("counts ~ 1", table, outline).fit().total()["estimate"].item()

    heading("case", "measured")
    row("seals: geometry, fit and total", f"{median_seconds(lambda: total(plots)):.2f} s")
    seconds, ratio = in_turn(lambda: total(many), lambda: total(plots))
    row("ten times the plots", f"{seconds:.1f} s, {ratio:.1f} × that, in {peak_gigabytes():.2f} GB")

    results = []
    model = stb.IntensityModel("counts ~ 1", plots, outline)
    seconds = clock(lambda: results.extend([drawn := model.sample(), drawn.total()]))
    row("seals: NUTS and total, compiling included", f"{seconds:.0f} s, with no warning")
    row("the total by NUTS", "{estimate:.0f} ± {se:.0f}".format(**results[1]))


if __name__ == "__main__":
    main()
