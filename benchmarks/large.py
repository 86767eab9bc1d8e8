"""Large frames and fits, and a tenth of each: python benchmarks/large.py [case ...]

Each runs in a process of its own, so that its compiling and its peak memory are its own.
"""

import functools
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import common
import numpy as np
import pandas as pd

import stbayes as stb

Work = Callable[[], Callable[[], Any]]  # prepares, and returns what is timed


def total(family: str, is_lattice: bool, cells: int) -> Work:
    table = common.region(cells, is_lattice)
    return lambda: stb.SpaceTimeModel("count ~ 1", table, x="x", y="y", family=family).fit().total


def predictions(count: int) -> Work:
    moose, rng = stb.read_table(common.data_file("moose.csv")), np.random.default_rng(0)
    places = {n: rng.uniform(moose[n].min(), moose[n].max(), count) for n in ("xcoords", "ycoords")}
    others = {n: rng.choice(moose[n].unique(), count) for n in ("Surveyyear", "strat_origin")}
    return lambda: functools.partial(
        common.moose_model().fit().predict, pd.DataFrame(places | others)
    )


def panel(sites: int) -> Work:
    return lambda: common.simulated_model(sites, 1000, sites * 1000).fit


# The work, its sizes, and the targets for those in U(1000).
CASES: dict[str, tuple[Callable[[int], Work], dict[int, str]]] = {
    "counts": (functools.partial(total, "negative_binomial", False), {9000: "", 90_000: ""}),
    "lattice": (functools.partial(total, "gaussian", True), {25_000: "", 250_000: "400"}),
    "scattered": (functools.partial(total, "gaussian", False), {25_000: "", 250_000: ""}),
    "predictions": (predictions, {50_000: "", 500_000: "300"}),
    "panel": (panel, {100: "", 1000: ""}),
}


def measure(case: str, size: int) -> None:
    prepare, cells = CASES[case][0](size), []
    for _ in range(2):
        work, before = prepare(), common.unit(1000)
        seconds = common.clock(work)
        cells.append(f"{seconds:.1f} s, {2 * seconds / (before + common.unit(1000)):,.0f} U")
    common.row(case, f"{size:,}", *cells, f"{common.peak_gigabytes():.1f} GB", CASES[case][1][size])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--alone"]:
        warnings.simplefilter("ignore", stb.StbayesWarning)
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        common.heading("case", "size", "first call", "once compiled", "peak memory", "target")
        for name in sys.argv[1:] or CASES:
            for each in CASES[name][1]:
                subprocess.run([sys.executable, __file__, "--alone", name, str(each)], check=True)
