"""The named covariance structures, and the parameters that each takes."""

import math
from dataclasses import dataclass, replace

from stbayes.covariance import correlations
from stbayes.covariance.correlations import IN_SPACE, IN_TIME, INTRINSIC, Choice, Correlation
from stbayes.covariance.custom import Custom, checked
from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, SHARED, Covariance
from stbayes.errors import InputError, check_choice
from stbayes.parameters import Extra
from stbayes.runtime import Params, Scalar, namespace

# Higham et al. (2023), equation 8: each variance with its kinds in space and in time.
VARIANCES = {
    "space_var": (CORRELATED, SHARED),
    "space_nugget": (INDEPENDENT, SHARED),
    "time_var": (SHARED, CORRELATED),
    "time_nugget": (SHARED, INDEPENDENT),
    "interaction_var": (CORRELATED, CORRELATED),
    "nugget": (INDEPENDENT, INDEPENDENT),
}
SHARES = ("space_nugget_share", "time_nugget_share")
RANGES = ("space_range", "time_range")
ANISOTROPY = ("space_angle", "space_ratio")

_SUM = ("space_var", "space_nugget", "space_range", "time_var", "time_nugget", "time_range")
_PARAMETERS = {
    "product_sum": (*_SUM, "interaction_var", "nugget"),
    "sum": (*_SUM, "nugget"),
    "separable": ("interaction_var", *RANGES, *SHARES),
    "independent": ("nugget",),
    "spatial": ("space_var", "space_range", "nugget"),
}


@dataclass(frozen=True)
class Structure:
    """A covariance structure with its two correlation functions, but no parameter values."""

    name: str
    space_corr: str | Custom = "exponential"
    time_corr: str | Custom = "exponential"
    anisotropy: bool = False
    radius: float = 1.0  # of a disc that holds the surveyed sites, for intrinsic variograms alone
    others: tuple[Extra, ...] = ()  # the family's
    log_sd: tuple[str, ...] = ()  # the slopes of the log standard deviation

    @classmethod
    def choose(
        cls, covariance: str, space: Choice, time: Choice, timed: bool, anisotropy: bool = False
    ) -> "Structure":
        """Check the user's choices. Without time, every dependent structure is the spatial one."""
        check_choice("covariance", covariance, [name for name in _PARAMETERS if name != "spatial"])
        if anisotropy not in (True, False):
            raise InputError(
                f"anisotropy must be True or False, not {anisotropy!r}. Give known values of "
                "'space_angle' and 'space_ratio' in fixed=."
            )
        space_corr, time_corr = _choose("space", space), _choose("time", time)
        if covariance == "independent":
            return cls(covariance)
        if not timed:
            return cls("spatial", space_corr, anisotropy=bool(anisotropy))
        if space_corr in INTRINSIC:
            raise InputError(
                f"The {space_corr} variogram has no covariance, so it serves only a purely "
                "spatial model. Leave out time=, or choose another space_corr."
            )
        return cls(covariance, space_corr, time_corr, bool(anisotropy))

    @property
    def is_intrinsic(self) -> bool:
        return self.space_corr in INTRINSIC

    @property
    def swings(self) -> bool:
        """Whether the correlation in time can change sign from one lag to the next."""
        return self.time_corr in ("ar1", "wave")

    @property
    def time_parameter(self) -> str:
        return "time_ar1" if self.time_corr == "ar1" else "time_range"

    @property
    def parameters(self) -> tuple[str, ...]:
        names = ("space_slope", "nugget") if self.is_intrinsic else _PARAMETERS[self.name]
        shapes = filter(None, map(self._shape_parameter, ("space", "time")))
        own = (self.time_parameter if name == "time_range" else name for name in names)
        return (*own, *shapes, *ANISOTROPY * self.anisotropy, *self.extra, *self.log_sd)

    @property
    def extra(self) -> dict[str, Extra]:
        return {each.name: each for each in self.others}

    def correlation_of(self, parameter: str) -> str | Custom:
        return self.space_corr if parameter.startswith("space") else self.time_corr

    def correlation(self, axis: str, params: Params) -> Correlation:
        """The correlation in "space" or in "time"."""
        shape = params[name] if (name := self._shape_parameter(axis)) else None
        if axis == "time":
            return Correlation(self.time_corr, params.get(self.time_parameter, 1.0), shape)
        stretch = (params["space_angle"], params["space_ratio"]) if self.anisotropy else None
        return Correlation(self.space_corr, params.get("space_range", 1.0), shape, stretch)

    def covariance(self, params: Params) -> Covariance:
        if self.is_intrinsic:
            params = {**params, **self._stand_in(params)}
        if self.name == "separable":
            weights = _separable_weights(params)
        else:
            weights = {VARIANCES[n]: params[n] for n in _PARAMETERS[self.name] if n in VARIANCES}
        space, time = (self.correlation(axis, params) for axis in ("space", "time"))
        return Covariance(weights, space, time)

    def _stand_in(self, params: Params) -> dict[str, Scalar]:
        """C − slope × h^α, with C so large that it is a covariance over the surveyed sites.

        With an intercept in the mean, REML and kriging are the same for every C.
        """
        power = params.get("space_power", 1.0)
        reach = self.radius / params.get("space_ratio", 1.0)
        scale = reach * (2 / namespace(power).sinc(power / 2)) ** (1 / power)
        return {"space_range": scale, "space_var": params["space_slope"] * scale**power}

    def _shape_parameter(self, axis: str) -> str | None:
        name = self.correlation_of(axis)
        shape = correlations.SHAPE_OF.get(name) if isinstance(name, str) else None
        return shape and f"{axis}_{shape}"

    def over(self, extent: float) -> "Structure":
        """For sites that span this far. The radius is rounded up, to share compiled code."""
        if not self.is_intrinsic:
            return self
        return replace(self, radius=2.0 ** math.ceil(math.log2(extent / 2)))


def _choose(axis: str, correlation: Choice) -> str | Custom:
    if callable(correlation):
        return checked(f"{axis}_corr", correlation, 2 if axis == "space" else 1)
    if axis == "space" and isinstance(correlation, str) and correlation in {*IN_TIME} - {*IN_SPACE}:
        like = "spherical" if correlation == "tent" else "exponential"
        raise InputError(
            f"space_corr='{correlation}' is not valid in two dimensions, where it can give "
            f"negative variances. Use it in time; in space, '{like}' is the nearest."
        )
    check_choice(f"{axis}_corr", correlation, IN_SPACE if axis == "space" else IN_TIME)
    return correlation


def _separable_weights(params: Params) -> dict[tuple[str, str], Scalar]:
    """σ²ω [(1 − v_s) R_s + v_s I] ⊗ [(1 − v_t) R_t + v_t I]. Dumelle et al., equation 10."""
    space, time = ({CORRELATED: 1 - params[name], INDEPENDENT: params[name]} for name in SHARES)
    return {(i, j): params["interaction_var"] * space[i] * time[j] for i in space for j in time}
