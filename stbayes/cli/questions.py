"""What `stbayes total` is asked for, and the checks of that which need no file."""

from dataclasses import dataclass
from typing import Annotated

import stbayes as stb
from stbayes.cli.help import TOTALS, under
from stbayes.errors import check_choice

By = Annotated[list[str] | None, under(TOTALS, "Group by this, not by time. Repeatable.")]
Weights = Annotated[str | None, under(TOTALS, "A column that weights each row.")]
Interval = Annotated[str | None, under(TOTALS, "calibrated, or normal as in the papers.")]
Forecast = Annotated[
    list[str] | None, under(TOTALS, "Add a time with no survey. Repeatable.", metavar="YEAR")
]
CompareStrata = Annotated[
    str | None, under(TOTALS, "Its strata, if not the model's.", metavar="COLUMN")
]
Trend = Annotated[bool, under(TOTALS, "The yearly rate of change over the surveys.", "--trend")]
TrendYears = Annotated[
    tuple[str, str] | None, under(TOTALS, "The same, over a span.", metavar="FIRST LAST")
]
Composition = Annotated[
    tuple[str, str] | None, under(TOTALS, "The ratio of two counts.", metavar="BULLS COWS")
]


@dataclass(frozen=True)
class Questions:
    time: str | None
    by: list[str] | None
    weights: str | None
    level: float
    interval: str | None
    target: str
    forecast: list[str] | None
    compare: bool
    compare_strata: str | None
    trend: bool
    trend_years: tuple[str, str] | None
    composition: tuple[str, str] | None

    @property
    def wants_design(self) -> bool:
        return self.compare or self.compare_strata is not None

    @property
    def wants_trend(self) -> bool:
        return self.trend or self.trend_years is not None

    @property
    def is_by_time(self) -> bool:
        return self.time is not None and self.time in (self.by or [self.time])

    @property
    def columns(self) -> list[str | None]:
        return [*(self.by or []), self.weights, self.compare_strata]

    def check(self, has_frame: bool) -> None:
        check_choice("--interval", self.interval or "normal", ["calibrated", "normal"])
        target = self.target.replace("realized", "realised")
        check_choice("--target", target, ["realised", "expected"])
        for flag, is_given in (("--forecast", self.forecast), ("--trend", self.wants_trend)):
            if is_given and self.time is None:
                raise stb.InputError(f"{flag} needs the column of times. Give --time too.")
            if is_given and not self.is_by_time:
                raise stb.InputError(
                    f"{flag} needs a total for each time, and these would add the times together. "
                    f"Give --by {self.time} too."
                )
        if self.composition and has_frame:
            raise stb.InputError(
                "--composition covers the survey's own sites, and not the cells of --frame or "
                "--cell. Ask for it in a run without those."
            )
