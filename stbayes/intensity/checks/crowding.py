"""Whether the plots were crowded where the animals are, in a way that the model cannot follow."""

from collections.abc import Iterator

from stbayes.intensity.estimation import Optimum
from stbayes.intensity.prediction.errors import for_spacing
from stbayes.intensity.prediction.regions import Parts
from stbayes.intensity.prediction.unsampled import Unsampled

# The slope's z, and the share of the total that it moves.
_CLEAR, _LARGE = 4.0, 0.15


def of_effort(optimum: Optimum) -> Iterator[str]:
    parts = Parts.of(optimum.spec.survey, None, None)
    rest = Unsampled(optimum, parts)
    moved, z = for_spacing(optimum, rest)
    share = moved.sum() / (parts.observed.sum() + rest.integral(rest.intensity).sum())
    if abs(z) > _CLEAR and abs(share) > _LARGE:
        counts, fault = ("higher", "high") if share < 0 else ("lower", "low")
        yield (
            f"Counts are {counts} where the plots are crowded, beyond what the surface follows. "
            f"The total and its error allow for that, but it may still be too {fault}. If effort "
            "was planned by zones, map them in covariates=, and add them to the formula."
        )
