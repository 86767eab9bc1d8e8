"""How many cells can be drawn."""

from stbayes.covariance.correlations import MARKOV
from stbayes.errors import InputError
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.survey.cells import Cells

# Beyond these sizes whole fields cost more to draw, or to keep, than kriging each total does. A
# fit factorises the sites' correlation for few sets of parameters, so it can take more of them.
MOST_POINTS, MOST_POINTS_OF_A_FIT, MOST_GRID, MOST_VALUES = 1500, 5000, 10**6, 10**8
# A fit draws this many sets of parameters, and more in step with any draws beyond the usual.
SETS, SETS_IF_LARGE, USUAL_DRAWS = 64, 16, 4000
_MOST_WORK = 2e12


def can_draw(stratum: Stratum, cells: Cells, size: int, nodes: int) -> bool:
    """Whether `size` whole fields over the surveyed cells and these are within reach."""
    sites, times = stratum.cells.join(cells).shape
    if stratum.structure.name == "independent":
        return size * (len(cells) + len(stratum.rows)) <= MOST_VALUES and sites * times <= MOST_GRID
    factorised = sites if stratum.structure.time_corr in MARKOV else max(sites, times)
    return (
        factorised <= (MOST_POINTS if nodes > SETS else MOST_POINTS_OF_A_FIT)
        and sites * times <= MOST_GRID
        and size * sites * times * factorised <= _MOST_WORK
        and size * len(cells) <= MOST_VALUES
    )


def check_can_draw(stratum: Stratum, cells: Cells, size: int, nodes: int) -> None:
    if not stratum.mesh and not can_draw(stratum, cells, size, nodes):
        sites, times = stratum.cells.join(cells).shape
        raise InputError(
            f"This problem is too large for the {stratum.family.name} family, which draws every "
            f"cell: {size:,} draws of {len(cells):,} unsurveyed cells at {sites:,} sites and "
            f"{times:,} times. The limits are {MOST_VALUES:,} drawn values, and "
            f"{MOST_POINTS_OF_A_FIT:,} sites for a fit or {MOST_POINTS:,} for a posterior. Use "
            "mesh=True (--mesh), which has no such limits; or take fewer draws, "
            "split the region with strata=, or use the gaussian family."
        )
