"""How a frame's cells are drawn: all at once if they are few, and otherwise tile by tile."""

import math

from stbayes.covariance.correlations import MARKOV
from stbayes.covariance.weights import Field, Kernel, OfFeatures, Weights
from stbayes.errors import InputError
from stbayes.runtime import available_memory
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.survey.cells import Cells

# Beyond these sizes, whole fields cost more to draw or to keep than tiles do.
MOST_POINTS, MOST_GRID, MOST_VALUES = 1500, 10**6, 10**8
# Whole fields cost the cube of their sites, and from here tiles are the quicker where they suit.
QUICK_POINTS = 600
# A fit draws this many sets of parameters, and more in step with any draws beyond the usual.
SETS, SETS_IF_LARGE, USUAL_DRAWS = 64, 16, 4000
# The unsurveyed sites that are drawn exactly, before any tile: usually, and if that is needed.
KNOTS, MOST_KNOTS = 300, 5000
_MOST_WORK, _MOST_TIMES = 2e12, 60


def can_draw(stratum: Stratum, cells: Cells, size: int) -> bool:
    """Whether `size` whole fields over the surveyed cells and these are within reach."""
    (sites, times), form = stratum.cells.join(cells).shape, stratum.like.kronecker
    if _most_weights(stratum, cells) > MOST_POINTS:
        return False
    if form.is_independent:
        return size * (len(cells) + len(stratum.rows)) <= MOST_VALUES and sites * times <= MOST_GRID
    factorised = sites if form.time.name in MARKOV else max(sites, times)
    return (
        factorised <= MOST_POINTS
        and sites * times <= MOST_GRID
        and size * sites * times * factorised <= _MOST_WORK
        and size * len(cells) <= MOST_VALUES
    )


def _most_weights(stratum: Stratum, cells: Cells, form: type = Weights) -> int:
    """Of any other term that has a matrix to factorise, among those of this form."""
    parts = (part for part in stratum.like.weighted if isinstance(part, form))
    names = {part.loadings for part in parts} & cells.loadings.keys()
    joined = (stratum.cells.loadings[name].join(cells.loadings[name]) for name in names)
    return max(
        (each.width for each in joined if each.prior or each.features is not None), default=0
    )


def is_screening(stratum: Stratum) -> bool:
    """Whether the nearest sites hide the rest, as tiles need. If not, their error is checked."""
    name = stratum.like.kronecker.space.name
    return isinstance(name, str) and name not in ("wave", "rational_quadratic")


def knots_for(stratum: Stratum, sites: int, nodes: int) -> int:
    """Of this many unsurveyed sites. A fit has few enough nodes to draw thousands exactly."""
    is_exact = not is_screening(stratum) and sites <= MOST_KNOTS and nodes <= SETS
    return sites if is_exact else KNOTS


def is_costly_to_draw(stratum: Stratum, cells: Cells, size: int) -> bool:
    """Whether each set of a fit's parameters costs so much that it should take fewer."""
    anchors = len(stratum.cells.sites) + knots_for(stratum, len(cells.sites), SETS)
    is_wide = anchors > MOST_POINTS and not can_draw(stratum, cells, size)
    return is_wide or stratum.cost.seconds > 0.25


def is_tiled(stratum: Stratum, cells: Cells, size: int) -> bool:
    """Gaussian totals can be kriged for each set of parameters, which suits a long series."""
    if stratum.family.predictors > 1 and not stratum.solver.is_sparse:
        if not can_draw(stratum, cells, size):
            raise InputError(
                f"Without a mesh, the {stratum.family.name} family predicts {MOST_POINTS:,} sites "
                f"at most, and {MOST_VALUES:,} cells × draws. Use mesh=True (--mesh)."
            )
        return False
    if stratum.solver.is_sparse or (
        can_draw(stratum, cells, size) and not _prefers_tiles(stratum, cells)
    ):
        return False
    is_long = len({*stratum.cells.times, *cells.times}) > _MOST_TIMES
    is_wide = len(stratum.cells.sites) > MOST_POINTS or stratum.like.kronecker.is_independent
    is_wide |= _most_weights(stratum, cells, OfFeatures) > MOST_POINTS
    return not (stratum.family.is_linear and (is_long or is_wide or not is_screening(stratum)))


def _prefers_tiles(stratum: Stratum, cells: Cells) -> bool:
    is_correlated = not stratum.like.kronecker.is_independent and is_screening(stratum)
    return is_correlated and len(stratum.cells.join(cells).sites) > QUICK_POINTS


def check_can_draw(stratum: Stratum, cells: Cells, size: int) -> None:
    if not is_tiled(stratum, cells, size):
        return
    if (count := _most_weights(stratum, cells, Kernel)) > MOST_KNOTS:
        raise InputError(
            f"A kernel term would be drawn at {count:,} distinct values of its columns, and the "
            f"limit is {MOST_KNOTS:,}. Round them, or write the term as weights. If it comes "
            "of share_range=False, use mesh=True (--mesh)."
        )
    (sites, times), seen = cells.shape, len(stratum.cells.sites)
    # The anchors, the coarser levels, and the edge of what has been drawn.
    held = 3 * (seen + KNOTS) + sites / 12 + 8 * math.sqrt(sites)
    needed = 4 * size * times * (held + 2 * times)
    needed += 4 * size * sites * sum(isinstance(part, Field) for part in stratum.like.parts)
    if needed > (available := available_memory()):
        raise InputError(
            f"This problem is too large for the {stratum.family.name} family: {size:,} draws at "
            f"{sites:,} sites and {times:,} times need {needed / 1e9:,.1f} GB, and "
            f"{available / 1e9:,.1f} GB is available. Take fewer draws, total a few times at once "
            "with frame=, or use mesh=True (--mesh)."
        )
