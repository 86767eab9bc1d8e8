"""Verdicts that any model's result may need. Each takes plain numbers or the warnings given."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtr, chdtrc, ndtri

from stbayes.errors import listing, plural
from stbayes.inference.mixing import LEAST_ESS, MOST_R_HAT
from stbayes.output.contents import FAILED, NOTE, PASSED, Verdict
from stbayes.output.report.wording import label

# A check fails only on what is both beyond this chance and large enough to matter.
_CHANCE = 0.001
_MOST_SHORTFALL, _MOST_BIAS, _MOST_SHARE, _MOST_SKEW, _MOST_VARIANCE = 0.03, 0.1, 0.75, 1.5, 1.3
LEAST_SAMPLES = 10
# The words by which a warning tells of extrapolation.
_EXTRAPOLATES = ("so the model extrapolates", "rises far above the density", "far from any survey")


def judged(check: str, problems: Sequence[str], otherwise: str) -> Verdict:
    return Verdict(check, FAILED if problems else PASSED, " ".join(problems) or otherwise)


def convergence(converged: bool) -> Verdict:
    problem = "The fit did not converge, so do not use these estimates."
    return judged("Convergence", [] if converged else [problem], "The fit converged.")


def sampling(method: str, is_sound: bool) -> Verdict:
    check = "Chains" if method == "nuts" else "Approximation"
    if not is_sound:
        return Verdict(check, FAILED, "The draws cannot be trusted yet. The warnings say why.")
    if method != "nuts":
        words = "The posterior is approximate. Confirm a result that matters with NUTS."
        return Verdict(check, NOTE, words)
    words = (
        f"No draw diverged, the chains agree (R-hat is {MOST_R_HAT} at most), and they are worth "
        f"at least {LEAST_ESS} independent draws, in the tails too."
    )
    return Verdict(check, PASSED, words)


def cross_validation(found: xr.Dataset) -> Verdict:
    level, errors = found.attrs["level"], (found["estimate"] - found["observed"]).dropna("row")
    size, coverage, bias = errors.size, float(found["coverage"]), float(found["bias"])
    words = f"With each value left out in turn, {coverage:.0%} fell in their {level:.0%} intervals"
    problems = []
    if coverage < level - _MOST_SHORTFALL and bdtr(round(coverage * size), size, level) < _CHANCE:
        problems.append(f"{words}. That is too few, so the totals' intervals may be too narrow.")
    usual, noise = float(abs(found["observed"]).mean()), float(errors.std()) / size**0.5
    if usual and abs(bias) > max(_MOST_BIAS * usual, -ndtri(_CHANCE / 2) * noise):
        problems.append(
            f"Values that are left out are predicted {abs(bias) / usual:.0%} too "
            f"{'high' if bias > 0 else 'low'} on average, and so the totals may be."
        )
    if problems:
        problems.append("Try another family or covariance.")
    return judged("Cross-validation", problems, f"{words}, and there is no clear bias.")


def residuals(
    found: np.ndarray,
    name: Callable[[np.ndarray], str],
    skew_matters: bool = False,
    allows: bool = False,
) -> Verdict:
    """Standardised ones, whose rows `name` names. The intervals may allow for their skew."""
    rows = np.flatnonzero(np.isfinite(found))
    if len(found := found[rows]) < LEAST_SAMPLES or not found.std() > 1e-9:
        return Verdict("Residuals", NOTE, "Not checked: too few values differ.")
    squares, skew, problems = found**2, pd.Series(found).skew(), []
    others = (squares.sum() - squares.max()) / (len(found) - 1)
    is_beyond_chance = chdtrc(1, squares.max() / max(others, 1e-300)) < _CHANCE / len(found)
    if (share := squares.max() / squares.sum()) > _MOST_SHARE and is_beyond_chance:
        problems.append(
            f"One value, on {name(rows[[squares.argmax()]])}, makes up "
            f"{share:.0%} of the squared residuals, so it sets the errors. Check its record."
        )
    is_skewed = abs(skew) > max(_MOST_SKEW, -ndtri(_CHANCE) * (6 / len(found)) ** 0.5)
    if is_skewed and skew_matters:
        problems.append(
            f"They are skewed (skewness {skew:.1f}), and these intervals do not allow for that. "
            "Use interval='calibrated'."
        )
    words = "No single value dominates them."
    if is_skewed and allows:
        words += f" They are skewed (skewness {skew:.1f}), which the intervals allow for."
    return judged("Residuals", problems, words)


def dispersion(scores: np.ndarray, family: str) -> Verdict:
    """From quantile residuals, whose variance is 1 if the family holds."""
    scores = np.clip(scores[~np.isnan(scores)], -8, 8)
    variance = np.sum(scores**2) / max(len(scores), 1)
    words = f"The quantile residuals have a variance of {variance:.2f}, where 1 is expected"
    if variance > _MOST_VARIANCE and chdtrc(len(scores), variance * len(scores)) < _CHANCE:
        cure = f"The values vary more than the {family} family allows, so try another."
        return Verdict("Overdispersion", FAILED, f"{words}. {cure}")
    return Verdict("Overdispersion", PASSED, f"{words}, which is no clear excess.")


def sample_size(sizes: xr.Dataset, occupied: int, noun: str, others: Sequence[str] = ()) -> Verdict:
    """`sizes` has the number `surveyed` for each total, and perhaps its `sites` in all."""
    made, problems = sizes["surveyed"].round(), list(others)
    is_thin = (made > 0) & (made < LEAST_SAMPLES) & (made < np.round(sizes.get("sites", np.inf)))
    if is_thin.any():
        problems.append(
            f"Fewer than {LEAST_SAMPLES} {noun} were surveyed{_naming(is_thin)}, so the estimate "
            "leans on the model."
        )
    if occupied < LEAST_SAMPLES:
        some = f"only {occupied} of the values differ" if occupied else "no value differs"
        problems.append(f"In the whole survey {some} from zero, so the intervals are rough.")
    least = int(made.where(made > 0).min().fillna(0))
    each = "Each surveyed estimate rests on at least" if made.size > 1 else "The estimate rests on"
    words = f"{each} {least:,} {noun}. " if least else ""
    return judged(
        "Sample size", problems, f"{words}In the whole survey, {occupied:,} are not zero."
    )


def unsurveyed(sizes: xr.Dataset) -> Iterator[Verdict]:
    if "surveyed" in sizes and (is_blank := sizes["surveyed"] == 0).any():
        words = (
            f"Nothing was surveyed{_naming(is_blank)}. The estimate there is all prediction, which "
            "no count can check."
        )
        yield Verdict("No survey", NOTE, words)


def of_warnings(doubts: Sequence[str]) -> Iterator[Verdict]:
    """From the warnings that the data and the totals gave."""
    beyond = [each for each in doubts if any(words in each for words in _EXTRAPOLATES)]
    problem = "The estimates rest on places unlike any that were surveyed. The warnings say where."
    clean = "There is no sign that the estimates rest on places unlike those surveyed."
    yield judged("Extrapolation", [problem] if beyond else [], clean)
    count = len(doubts) - len(beyond)
    problem = f"The data or the totals gave {count} {plural('warning', count)}, listed above."
    clean = "No slip was found, such as a code for a missing count or a stray site or date."
    yield judged("Screening", [problem] if count else [], clean)


def naming(chosen: pd.Index) -> str:
    """Such as 'year 2016 and 2021', or '(year 2016, zone east)'."""
    if chosen.nlevels == 1:
        return f"{chosen.name} {listing(map(label, chosen.get_level_values(0)), 6)}"
    pairs = (zip(chosen.names, map(label, each), strict=True) for each in chosen)
    return listing((f"({', '.join(f'{n} {v}' for n, v in each)})" for each in pairs), 3)


def _naming(where: xr.DataArray) -> str:
    return f" for {naming(where.to_series().loc[lambda each: each].index)}" if where.ndim else ""
