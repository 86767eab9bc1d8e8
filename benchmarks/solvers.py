"""The structured solvers: python benchmarks/solvers.py [case ...]

Each case runs in a process of its own, so that the peak memory is its own.
"""

import subprocess
import sys
from typing import Any

import common
import jax
import numpy as np

import stbayes as stb


def report(name: str, measured: str, target: str) -> None:
    common.row(name, measured, f"{common.peak_gigabytes():.2f} GB", target)


def report_fit(name: str, model: stb.SpaceTimeModel, target: str) -> None:
    fits = []
    first, second = (common.clock(lambda: fits.append(model.fit().converged)) for _ in range(2))
    assert all(fits)
    solver = model.spec.strata[None].solver.name
    report(f"{name}: fit ({solver})", f"{second:.2f} s ({first:.1f} s with compiling)", target)


def gradient_seconds(model: stb.SpaceTimeModel, repeats: int = 3) -> float:
    return common.median_seconds(common.gradient_of(model.log_likelihood), repeats)


def oregon() -> None:
    report_fit("Oregon, n = 972", common.oregon_model(), "0.5 s")


def panel() -> None:
    name, model = "123 × 121, 25 missing", common.simulated_model(123, 121, 123 * 121 - 25)
    report(f"{name}: value and gradient", f"{1e3 * gradient_seconds(model, 21):.1f} ms", "40 ms")
    report_fit(name, model, "2 s")


def gaps() -> None:
    report_fit(
        "123 × 121, 5% missing", common.simulated_model(123, 121, round(0.95 * 123 * 121)), "15 s"
    )


def million() -> None:
    name, model = "1,000 × 1,000, complete", common.simulated_model(1000, 1000, 10**6)
    rng = np.random.default_rng(0)
    matrices = [np.exp(-abs(points[:, None] - points)) for points in rng.uniform(0, 9, (2, 1000))]

    def decompose() -> Any:
        return [np.linalg.eigh(matrix) for matrix in matrices]

    seconds, ratio = common.in_turn(common.gradient_of(model.log_likelihood), decompose)
    report(f"{name}: value and gradient", f"{seconds:.2f} s, {ratio:.1f} × two `eigh`", "8 ×")


def series() -> None:
    report_fit("50 × 2,000, 40% missing", common.simulated_model(50, 2000, 60_000), "90 s, 2 GB")


def length() -> None:
    models = (common.simulated_model(50, times, 30 * times) for times in (2000, 200))
    seconds, ratio = common.in_turn(*(common.gradient_of(m.log_likelihood) for m in models))
    report(
        "50 × 2,000, 40% missing: value and gradient",
        f"{seconds:.2f} s, {ratio:.1f} × that of 50 × 200",
        "12 ×",
    )


def frame() -> None:
    fit = common.simulated_model(50_000, 10, 2000).fit()
    report(
        "totals for 10 years over 50,000 sites, from 2,000 counts",
        f"{common.clock(fit.total):.1f} s",
        "60 s, 2 GB",
    )
    report("predictions for those 500,000 cells", f"{common.clock(fit.predict):.1f} s", "")


CASES = {case.__name__: case for case in (oregon, panel, gaps, million, series, length, frame)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--alone"]:
        jax.config.update("jax_enable_x64", True)
        CASES[sys.argv[2]]()
    else:
        common.heading("case", "measured", "peak memory", "target")
        for case in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, __file__, "--alone", case], check=True)
