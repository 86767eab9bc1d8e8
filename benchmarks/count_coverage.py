"""How often the 90% interval of a total with a log link covers the truth, in simulated surveys."""

import functools
import sys
import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import heading, row

import stbayes as stb

FIELD = {
    "space_var": 0.4,
    "space_nugget": 0.1,
    "space_range": 2.0,
    "time_var": 0.03,
    "time_nugget": 0.02,
    "time_range": 2.0,
    "interaction_var": 0.15,
    "nugget": 0.05,
}
CLUMPED = {**FIELD, "dispersion": 2.0}


class Case(NamedTuple):
    """144 sites in two strata. The total is that of the last year."""

    family: str
    params: dict[str, float]
    years: int = 5
    counts: int = 240
    log_mean: float = 1
    is_forecast: bool = False
    surveys: int = 300

    @property
    def settings(self) -> dict[str, Any]:
        return {"x": "x", "y": "y", "time": "t" if self.years > 1 else None, "family": self.family}


CASES = {
    "negative binomial": Case("negative_binomial", CLUMPED, surveys=1000),
    "unsurveyed year": Case("negative_binomial", CLUMPED, years=6, is_forecast=True),
    "rare": Case("poisson", FIELD, log_mean=-1.5),
    "one year": Case("poisson", {"space_var": 0.5, "space_range": 2.0, "nugget": 0.2}, 1, 48),
    "lognormal": Case("lognormal", FIELD),
}


def survey(case: Case, rng: np.random.Generator):
    grid = pd.MultiIndex.from_product(map(range, (12, 12, case.years)), names=["x", "y", "t"])
    high = np.repeat(rng.uniform(size=144) < 0.5, case.years)
    table = grid.to_frame(index=False).assign(high=high)
    mean = case.log_mean + 0.8 * table["high"]
    counts = stb.simulate_field(table, case.params, mean=mean, seed=rng, **case.settings).values
    is_last = (table["t"] == case.years - 1).to_numpy()
    open_rows = np.flatnonzero(~(is_last & case.is_forecast))
    surveyed = open_rows[rng.permutation(len(open_rows)) < case.counts]
    return table.assign(count=pd.Series(counts[surveyed], surveyed)), counts[is_last].sum()


def last_total(case: Case, table: pd.DataFrame):
    # With one seed for all, every survey would share its Monte Carlo error.
    seed = zlib.crc32(table["count"].to_numpy().tobytes())
    fit = stb.SpaceTimeModel("count ~ high", table, **case.settings).fit(draws=1000, seed=seed)
    return fit.total(by="t").sel(t=case.years - 1)


def main(names: list[str]) -> None:
    heading("case", "surveys", "coverage", "bias", "RMSPE", "mean total", "failures")
    for name in names:
        scenario, estimator = (functools.partial(f, CASES[name]) for f in (survey, last_total))
        surveys = CASES[name].surveys
        found = stb.as_table(stb.run_study(scenario, {"fit": estimator}, surveys)).iloc[0]
        row(
            name,
            str(surveys),
            f"{found.coverage:.3f} ± {found.coverage_se:.3f}",
            f"{found.bias:.1f} ± {found.bias_se:.1f}",
            f"{found.rmspe:.1f}",
            f"{found.truth:.0f}",
            f"{found.failure_rate:.1%}",
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
