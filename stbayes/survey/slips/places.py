"""Coordinates that are mistyped, swapped or in another unit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stbayes.survey.slips.slip import Correction, Slip, number
from stbayes.tables.checks import name_rows

# Metres in a km, and in 100 m or 10 m; feet in a km and a metre; km in a mile and a nautical mile.
_UNITS = (1000, 100, 10, 3280.84, 3.28084, 1.609344, 1.852)
_MOST_POINTS = 5000


def outliers(distances: np.ndarray, ratio: float) -> np.ndarray:
    """The few distances from a centre that lie beyond a jump by this ratio."""
    few = min(max(len(distances) // 50, 2), len(distances) // 10)
    top = np.sort(distances)[-few - 1 :]
    jumps = np.flatnonzero((top[1:] > ratio * top[:-1]) & (top[:-1] > 0))
    return distances > (top[jumps[0]] if len(jumps) else np.inf)


def stray_sites(
    table: pd.DataFrame, sites: np.ndarray, index: np.ndarray, surveyed: np.ndarray | None = None
) -> Iterator[Slip]:
    """`index` gives each row's place among the distinct `sites`. Only a survey has `surveyed`."""
    distances = np.linalg.norm(sites - np.median(sites, axis=0), axis=1)
    if len(sites) >= 20 and (stray := outliers(distances, 2.5)).any():
        whose, rows, correction = "The frame's", stray[index], None
        if surveyed is not None:
            whose = "The"
            if (counted := rows & surveyed).any():
                correction = Correction(
                    f"without the count far away on {name_rows(table, counted)}", counted
                )
        yield Slip(
            f"{whose} coordinates on {name_rows(table, rows)} lie "
            f"{number(distances[stray].min())} or more from the middle of the sites, and all the "
            f"others within {number(distances[~stray].max())}. A site so far away is cut off from "
            "its true neighbours and can distort the fitted range, which moves the total and its "
            "error. If they are mistyped, correct them.",
            correction,
        )


def misplaced(frame: np.ndarray, known: np.ndarray, is_totalled: bool) -> Iterator[Slip]:
    """The distinct sites of a frame or of new data, against those of the survey's own table."""
    distances = np.linalg.norm(known - np.median(known, axis=0), axis=1)
    known = known[~outliers(distances, 2.5)]
    low, high = known.min(axis=0), known.max(axis=0)
    if len(known) < 5 or not (extent := float(np.linalg.norm(high - low))):
        return
    points = frame[:: -(-len(frame) // _MOST_POINTS)]
    tree = KDTree(known)
    gaps = tree.query(points)[0]
    if (matched := np.mean(gaps <= 1e-6 * extent)) > 0.9:
        return
    is_far = gaps.min() > extent / 2 or np.median(gaps) > extent
    trials = {"x and y seem to be swapped": points[:, ::-1]}
    for unit in _UNITS:
        trials[f"Its coordinates seem {unit:,g} times too large"] = points / unit
        trials[f"Its coordinates seem {unit:,g} times too small"] = points * unit
    is_tiny = len(points) >= 10 and np.linalg.norm(np.ptp(points, axis=0)) < extent / 50
    overlap, cause, is_sure = _overlap(points, low, high), "", False
    shared = np.sum(gaps <= 1e-6 * extent) * len(frame) / len(points) / len(known)
    for guess, moved in trials.items():
        is_inside = ((moved > low - extent / 10) & (moved < high + extent / 10)).all(axis=1).mean()
        if is_inside < 0.9 or len(points) < 5:
            continue
        fits = np.mean(tree.query(moved)[0] <= 1e-5 * extent) > max(0.9, matched + 0.2)
        # A part of the region, or a region around the survey, can mimic a change of unit.
        may_differ = is_far or is_tiny or "swapped" in guess or ("large" in guess and shared < 0.5)
        if fits or (may_differ and overlap < 0.5 and _overlap(moved, low, high) > 0.75):
            cause, is_sure = f" {guess}.", bool(fits or is_far or is_tiny or "swapped" in guess)
            break
    if is_far or cause:
        where = "far from the surveyed sites" if is_far else "apart from most surveyed sites"
        subject = "The frame" if is_totalled else "newdata"
        sizes = (np.ptp(frame, axis=0), high - low)
        ours, theirs = (" by ".join(map(number, size)) for size in sizes)
        yield Slip(
            f"{subject} lies {where}: its {len(frame):,} sites span {ours} and are typically "
            f"{number(float(np.median(gaps)))} from the nearest of the survey's, which span "
            f"{theirs}.{cause} The counts are then not matched to their sites, and say little of "
            "the places that are predicted. Give it the survey's units and coordinate system, and "
            "check which column is x.",
            check="coordinates" if is_sure and is_totalled else None,
        )


def _overlap(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """The area that two bounding boxes share, over that of the box around both."""
    ends = np.array([points.min(axis=0), low]), np.array([points.max(axis=0), high])
    common, both = ends[1].min(axis=0) - ends[0].max(axis=0), ends[1].max(axis=0) - ends[0].min(0)
    return float(np.prod(np.maximum(common, 0)[both > 0] / both[both > 0]))


def other_areas(
    table: pd.DataFrame, given: np.ndarray, own: np.ndarray, surveyed: np.ndarray
) -> Iterator[Slip]:
    """A frame's areas against the survey's `own` for the same sites, which are NaN for new ones."""
    ratios = given / own
    unsurveyed = ratios[~surveyed & ~np.isnan(ratios)]
    if len(unsurveyed) and not 2 / 3 < (ratio := np.median(unsurveyed)) < 1.5:
        yield Slip(
            f"The frame's areas are {ratio:.4g} times those that the survey gives the same sites, "
            f"as on {name_rows(table, ~surveyed & ~np.isnan(ratios))}, and the total scales with "
            "them. Give both tables the same unit of area.",
            check="areas" if np.isclose(abs(np.log10(ratio)), [2, 4, 6], atol=0.01).any() else None,
        )
    elif (larger := surveyed & (ratios < 0.95)).any():
        yield Slip(
            f"The plots on the frame's {name_rows(table, larger)} are up to "
            f"{1 / ratios[larger].min():.3g} times as large as their cells. Their counts are "
            "therefore not added to the total, and those cells are predicted like the rest. Check "
            "that both tables have the same unit of area."
        )
