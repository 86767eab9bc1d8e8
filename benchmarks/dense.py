"""The dense solver and the moose survey: python benchmarks/dense.py [processes]

U is timed next to each measurement, because a shared machine's speed drifts.
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import common
import jax
import numpy as np
import plain_numpyro

import stbayes as stb


def report(name: str, work: Callable[[], Any], size: int, target: str, repeats: int = 5) -> None:
    rounds = [(common.unit(size), common.median_seconds(work, repeats)) for _ in range(5)]
    ratio = statistics.median(seconds / u for u, seconds in rounds)
    u, seconds = np.median(rounds, axis=0) * 1e3
    common.row(name, f"{seconds:.1f} ms", f"{ratio:.1f} U (U = {u:.1f} ms)", target)


def gradients(table: Any, model: stb.SpaceTimeModel) -> None:
    seen = table.dropna()
    size, y = len(seen), seen["count"].to_numpy()
    design = np.column_stack([np.ones(size), seen["cover"]])
    plain = plain_numpyro.distribution(seen[["x", "y", "t"]].to_numpy(), design)
    report(f"value and gradient, n = {size}", common.gradient_of(model.log_likelihood), size, "3 U")
    rival = common.gradient_of(lambda params: plain(params, np.zeros(2)).log_prob(y))
    report("the same, plain NumPyro", rival, size, "", repeats=1 if size > 1000 else 5)


def processes() -> None:
    flags = [word for name, column in common.MOOSE.items() for word in (f"--{name}", column)]
    total = ["total", str(common.data_file("moose.csv")), "--formula", common.MOOSE_FORMULA, *flags]
    commands = {
        "import numpyro, xarray, pandas": ["-c", "import numpyro, xarray, pandas"],
        "stbayes total, moose": ["-m", "stbayes", *total],
        "the same, the first time ever": ["-m", "stbayes", *total],
        "import stbayes": ["-c", "import stbayes"],
        "stbayes --help": ["-m", "stbayes", "--help"],
    }

    def run(name: str, cache: str) -> float:
        with tempfile.TemporaryDirectory() as empty:
            settings = os.environ | {"STBAYES_CACHE": empty if "first" in name else cache}
            words = [sys.executable, *commands[name]]
            return common.clock(
                lambda: subprocess.run(words, check=True, capture_output=True, env=settings)
            )

    with tempfile.TemporaryDirectory() as cache:
        run("stbayes total, moose", cache)
        rounds = np.array([[run(name, cache) for name in commands] for _ in range(9)])
    for name, seconds in zip(commands, rounds.T, strict=True):
        ratio = f"{np.median(seconds / rounds[:, 0]):.2f} × the imports"
        target = "1.3 ×" if name == "stbayes total, moose" else ""
        common.row(f"`{name}`", f"{np.median(seconds):.2f} s", ratio, target)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    common.heading("case", "time", "ratio", "target")
    if sys.argv[1:] == ["processes"]:
        sys.exit(processes())
    moose = stb.read_table(common.data_file("moose.csv"))
    renamed = moose.set_axis(["count", "x", "y", "t", *moose.columns[4:]], axis=1)
    gradients(renamed.assign(cover=moose["strat_origin"] == "LOW"), common.moose_model())
    gradients(common.simulate(1500, 7, 2000), common.simulated_model(1500, 7, 2000))

    def analyse(interval: str) -> Any:
        with warnings.catch_warnings(action="ignore"):  # The paper pools two unlike strata.
            fit = stb.SpaceTimeModel(common.MOOSE_FORMULA, moose, **common.MOOSE).fit()
        return fit.total(interval=interval)

    for interval, target in {"normal": "200 U", "calibrated": "1.5 × that"}.items():
        work = functools.partial(analyse, interval)
        report(f"moose model, fit and {interval} totals", work, 487, target, repeats=1)
    processes()
