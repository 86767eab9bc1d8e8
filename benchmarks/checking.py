"""Comparing models, and the semivariogram beside gstat's. It needs Debian's r-cran-gstat."""

import time

from common import heading, median_seconds, moose_model, peak_gigabytes, row, run_r, simulate

import stbayes as stb

GSTAT = """
suppressMessages({library(gstat); library(spacetime); library(sp)})
d <- d[order(d$t), ]; sites <- SpatialPoints(d[d$t == 0, c("x", "y")])
panel <- STFDF(sites, as.Date("2020-01-01") + unique(d$t), d["count"])
cat(system.time(v <- variogramST(count ~ 1, panel, tlags = 0:15, boundaries = 0:15 / 5,
                                 progress = FALSE))[["elapsed"]])
"""


def main() -> None:
    heading("case", "measured")
    columns = {"x": "x", "y": "y", "time": "t"}
    for sites, times in ((123, 122), (5000, 3)):
        table = simulate(sites, times, sites * times)
        seconds = median_seconds(lambda t=table: stb.variogram("count ~ 1", t, **columns), 3)
        row(f"semivariogram, {sites:,} sites × {times} times", f"{seconds:.2f} s")
    table = table.assign(x=table["x"] + table["t"] / 7)
    seconds = median_seconds(lambda: stb.variogram("count ~ 1", table, x="x", y="y"), 3)
    row("semivariogram, 15,000 sites", f"{seconds:.2f} s; all three in {peak_gigabytes():.2f} GB")

    table = simulate(123, 122, 123 * 122)
    classes = {"distances": [step / 5 for step in range(16)], "lags": list(range(16))}
    ours = median_seconds(lambda: stb.variogram("count ~ 1", table, **columns, **classes), 3)
    theirs = float(run_r(GSTAT, table)[0])
    row(
        "123 × 122, lags 0 to 15",
        f"{ours:.2f} s; `variogramST` {theirs:.0f} s, {theirs / ours:.0f} × that",
    )

    start, names = time.perf_counter(), ["exponential", "spherical", "gaussian"]
    moose_model().compare(space_corr=names, time_corr=names)
    row("the nine moose models, compiling included", f"{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
