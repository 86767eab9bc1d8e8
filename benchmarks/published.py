"""The tables of docs/coverage.md: each study's figures beside the papers'.

python benchmarks/published.py FOLDER runs the studies, saving in that folder and resuming from it.
"""

import sys
import warnings
from pathlib import Path

import xarray as xr
from common import row

import stbayes as stb

# Higham et al. (2023), tables A1 and A3: RMSPE, and then coverage, of the three estimators.
HIGHAM = {
    "spt-iev 250 normal": ((24.85, 25.19, 14.99), (0.89, 0.88, 0.91)),
    "t-iev 250 normal": ((11.44, 11.01, 10.88), (0.88, 0.87, 0.89)),
    "all-dev 250 normal": ((17.91, 15.33, 11.38), (0.88, 0.87, 0.9)),
    "spt-iev 500 normal": ((14.53, 14.63, 11.06), (0.89, 0.88, 0.9)),
    "t-iev 500 normal": ((6.55, 6.1, 6.05), (0.89, 0.88, 0.89)),
    "all-dev 500 normal": ((9.68, 8.13, 5.87), (0.91, 0.88, 0.9)),
    "spt-iev 250 skewed": ((26.21, 27.28, 15.73), (0.86, 0.83, 0.9)),
    "t-iev 250 skewed": ((12.6, 12.98, 12.69), (0.88, 0.86, 0.9)),
    "all-dev 250 skewed": ((21.42, 19.1, 16.19), (0.86, 0.86, 0.89)),
    "spt-iev 500 skewed": ((14.86, 15.01, 10.91), (0.86, 0.86, 0.9)),
    "t-iev 500 skewed": ((7.45, 6.84, 6.8), (0.89, 0.88, 0.92)),
    "all-dev 500 skewed": ((11.75, 10.71, 8.68), (0.89, 0.86, 0.9)),
    "spt-iev 250 poisson": ((33.63, 34.57, 20.19), (0.86, 0.84, 0.91)),
    "t-iev 250 poisson": ((24.39, 25.84, 24.73), (0.89, 0.87, 0.9)),
    "all-dev 250 poisson": ((30.78, 29.32, 27.14), (0.87, 0.86, 0.85)),
    "spt-iev 500 poisson": ((18.6, 18.84, 14.21), (0.88, 0.87, 0.9)),
    "t-iev 500 poisson": ((14.13, 14.09, 13.82), (0.89, 0.88, 0.91)),
    "all-dev 500 poisson": ((17.12, 16.99, 15.9), (0.87, 0.86, 0.88)),
}
# Dumelle et al. (2021), tables A.3 to A.10: RMSPE and coverage of the five methods, and the type I
# errors of product-sum REML.
DUMELLE = {
    "VC1": (
        (2.688, 2.864, 2.753, 2.896, 7.294),
        (0.949, 0.934, 0.943, 0.942, 0.951),
        (0.0545, 0.065, 0.045),
    ),
    "VC2": (
        (3.019, 3.211, 3.089, 3.246, 7.318),
        (0.949, 0.934, 0.947, 0.938, 0.951),
        (0.057, 0.057, 0.053),
    ),
    "VC3": (
        (3.870, 4.042, 3.952, 4.133, 7.472),
        (0.949, 0.944, 0.948, 0.936, 0.949),
        (0.062, 0.056, 0.061),
    ),
    "VC4": (
        (3.091, 3.157, 3.408, 3.540, 7.171),
        (0.947, 0.924, 0.934, 0.843, 0.951),
        (0.066, 0.0545, 0.0405),
    ),
}
# Ver Hoef and Jansen (2015), tables 1 to 4: RMSPE, trimmed coverage and failures of each knot set.
VER_HOEF = {
    "experiment 1": ((57.5, 59.0, 58.2, 58.0), (0.909, 0.922, 0.936, 0.958), (0, 0, 0, 0)),
    "experiment 2": ((66.3, 68.8, 68.3, 68.5), (0.901, 0.913, 0.952, 0.973), (0, 0, 0, 0.001)),
    "experiment 3": ((79.2, 79.3, 79.3, 80.2), (0.930, 0.935, 0.938, 0.947), (0, 0, 0, 0.018)),
    "experiment 4": ((60.4, 61.0, 62.1, 64.1), (0.920, 0.916, 0.905, 0.906), (0, 0, 0, 0.242)),
}


def run(name: str, *columns: str) -> xr.Dataset:
    study = stb.run_study(*stb.published_study(name), path=Path(sys.argv[1]) / f"{name}.study")
    failed = (study["failure"] != "").sum(["setting", "replicate"]).to_series().to_dict()
    print(f"\n{name}; failures: {failed}\n")
    row(*columns)
    row(*["---"] * len(columns))
    return study


def beside(ours: xr.DataArray, theirs: tuple[float, ...], digits: int) -> list[str]:
    return [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in zip(ours.values, theirs, strict=True)]


def main() -> None:
    warnings.simplefilter("ignore", stb.StbayesWarning)  # Failures are printed with each table.
    names = ("random", "spatial", "space-time")
    study = run(
        "higham", "setting", *(f"RMSPE, {n}" for n in names), *(f"coverage, {n}" for n in names)
    )
    for setting, (rmspe, coverage) in HIGHAM.items():
        ours = study.sel(setting=setting)
        row(setting, *beside(ours["rmspe"], rmspe, 1), *beside(ours["coverage"], coverage, 2))

    study = run("higham-laplace", "setting", "RMSPE", "coverage")
    for _, ours in stb.as_table(study).iterrows():
        row(ours["setting"], f"{ours['rmspe']:.1f}", f"{ours['coverage']:.3f}")

    study = run(
        "dumelle", "setting", "method", "RMSPE", "coverage", "type I error of x1, x2 and x3"
    )
    for setting, (rmspe, coverage, type_one) in DUMELLE.items():
        ours = study.sel(setting=setting, target="prediction")
        errors = 1 - study["coverage"].sel(setting=setting, target=["x1", "x2", "x3"])
        tests = [
            beside(errors[0], type_one, 3),
            *([f"{e:.3f}" for e in each.values] for each in errors[1:]),
        ]
        columns = (
            beside(ours["rmspe"], rmspe, 2),
            beside(ours["coverage"], coverage, 3),
            map(", ".join, tests),
        )
        for cells in zip(ours["estimator"].values, *columns, strict=True):
            row(setting, *cells)

    study = run("verhoef-jansen", "setting", "knots", "bias", "RMSPE", "coverage", "failure rate")
    for setting, published in VER_HOEF.items():
        ours = study.sel(setting=setting).drop_sel(estimator="random")
        bias = [f"{each:+.1%}" for each in (ours["bias"] / ours["truth"]).values]
        columns = map(
            beside, (ours[n] for n in ("rmspe", "coverage", "failure_rate")), published, (1, 2, 3)
        )
        for cells in zip(ours["estimator"].values, bias, *columns, strict=True):
            row(setting, *cells)


if __name__ == "__main__":
    main()
