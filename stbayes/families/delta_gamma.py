"""Zero, or else a gamma amount whose shape is `dispersion`."""

from dataclasses import replace

from stbayes.families.delta import DeltaFamily
from stbayes.families.gamma import Gamma
from stbayes.families.positive import PositivePart
from stbayes.parameters import from_log, to_log

_SHAPE = replace(
    Gamma.parameters[0],
    starts=(1.0, 4.0),
    to_coordinate=to_log,
    from_coordinate=from_log,
    is_like_nugget=False,
    at_limit="The covariates and fields explain all the variation in the positive values",
    at_floor="The positive values vary more than a gamma can describe",
)


class PositiveGamma(PositivePart, Gamma):
    name, parameters = "positive_gamma", (_SHAPE,)


class DeltaGamma(DeltaFamily):
    name, positive = "delta_gamma", PositiveGamma()


FAMILY = DeltaGamma()
