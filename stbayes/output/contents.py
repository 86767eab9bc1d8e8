"""What a result hands over for its report, and the parts of that which all models share."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stbayes.errors import listing
from stbayes.inference.sampling import Sampler
from stbayes.output.units import Unit
from stbayes.tables.checks import Column

HIGHAM = (
    "Higham et al. (2023). An application of spatio-temporal "
    "modeling to finite population abundance prediction."
)
DUMELLE = (
    "Dumelle, Ver Hoef, Fuentes and Gitelman (2021). A linear mixed model formulation for "
    "spatio-temporal random processes with computational advances for the separable and "
    "product-sum covariances."
)
BAKKA = (
    "Bakka, Vanhatalo, Illian, Simpson and Rue (2019). Non-stationary Gaussian models with "
    "physical barriers."
)
LINDGREN = (
    "Lindgren, Rue and Lindström (2011). An explicit link between Gaussian fields and Gaussian "
    "Markov random fields: the stochastic partial differential equation approach."
)
VER_HOEF = (
    "Ver Hoef and Jansen (2015). Estimating abundance from counts in large data sets of "
    "irregularly spaced plots using spatial basis functions."
)
_ESTIMATED_BY = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "map": "the mode of their posterior",
    "wls": "weighted least squares on the semivariogram",
}

PASSED, FAILED, NOTE = "passed", "failed", "note"
EXACT_COUNTS = "Counts are taken as exact, so animals that observers missed are not included."


class Methods(NamedTuple):
    paragraph: str
    references: list[str]


class Chart(NamedTuple):
    caption: str
    draw: Callable[..., object]  # onto the axes that it is given
    shape: tuple[int, int] = (1, 1)
    size: tuple[float, float] = (7.5, 4.2)


class Verdict(NamedTuple):
    check: str
    state: str  # PASSED, FAILED, or NOTE for what is neither
    words: str


class Effort(NamedTuple):
    """`table` has the number `surveyed` and those `occupied`, by the labels in its index.

    Where they apply it has the `sites` or `cells` in all, what was `counted`, and the `area` with
    the part that was `covered`.
    """

    table: pd.DataFrame
    noun: str  # for what was surveyed, such as "plots"
    unit: Unit
    remark: str
    stratum: Column = None


class Extent(NamedTuple):
    sizes: xr.Dataset  # the columns of `Effort` for each total, or nothing if they are not known
    unit: Unit
    remark: str  # on the areas


class Contents(NamedTuple):
    predictions: pd.DataFrame
    maps: list[Chart]
    checks: list[Chart]
    methods: Methods
    effort: Effort
    extent: Extent
    verdicts: list[Verdict]
    ask: str  # the Python call that gives the totals
    time: Column = None  # totals along this dimension get a change and a trend
    surveys: Sequence[object] = ()  # the times that had one
    validation: xr.Dataset | None = None


def on_detection(detection: object) -> str:
    """For a methods paragraph."""
    if detection is None:
        return EXACT_COUNTS
    return (
        f"Totals are of the animals present. {detection} Their errors include the animals missed "
        "where there was a survey, and the uncertainty of that chance."
    )


def maps(subject: str, draw: Callable[..., object], is_tall: bool = False) -> list[Chart]:
    """Tall maps stand side by side."""
    size = (5.2, 4.8) if is_tall else (7.5, 5.2)
    captions = {"estimate": f"The predicted {subject}.", "se": "Its standard error."}
    return [Chart(text, partial(draw, what), size=size) for what, text in captions.items()]


def estimation(method: str | Sampler, arguments: Mapping[str, Any]) -> str:
    """How the parameters were estimated, in a sentence or two."""
    fixed, given = arguments["fixed"], arguments["priors"]
    start = f"We fixed {listing(map(str, fixed), 20)}. " if fixed else ""
    if isinstance(method, str):
        start += "The other" if fixed else "The"
        return f"{start} parameters were estimated by {_ESTIMATED_BY[method]}."
    how = "the No-U-Turn sampler" if method.method == "nuts" else "a Laplace approximation"
    return (
        f"{start}We took {method.chains * method.draws:,} draws from the posterior by {how} (seed "
        f"{method.seed}), with the default priors"
        + (f" except for {', '.join(map(str, given))}." if given else ".")
    )


def some(count: int) -> np.ndarray:
    """Up to five lags to plot among `count`, closest at the start."""
    spread = np.geomspace(1, max(count - 1, 1), 4).round().astype(int)
    return np.arange(count) if count <= 5 else np.append(0, spread)
