"""The named covariance structures, and the parameters that each takes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from stbayes.covariance import correlations
from stbayes.covariance.correlations import (
    IN_SPACE,
    IN_TIME,
    INTRINSIC,
    WITHOUT_RANGE,
    Choice,
    Correlation,
)
from stbayes.covariance.custom import Custom, checked
from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, NUGGET, SHARED, Covariance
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
REPEATS = ("visits", "units")
ANISOTROPY = ("space_angle", "space_ratio")

_SUM = ("space_var", "space_nugget", "space_range", "time_var", "time_nugget", "time_range")
_PARAMETERS = {
    "product_sum": (*_SUM, "interaction_var", "nugget"),
    "sum": (*_SUM, "nugget"),
    "separable": ("interaction_var", *RANGES, *SHARES),
    "two_field": ("space_var", "space_range", "interaction_var", "time_range", "nugget"),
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
    has_nugget: bool = True  # two_field has none under a family with a scatter of its own
    on_mesh: bool = False
    effects: tuple[str, ...] = ()  # the variances of the random intercepts
    repeats: str | None = None
    has_visit_var: bool = False
    walk: tuple[float, float] = (0.0, 1.0)  # a random walk's first time, and its mean variance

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

    def with_mesh(self) -> "Structure":
        """A mesh's field is Matérn with smoothness 1. The default correlation gives way to that."""
        objections = {
            f"covariance='{self.name}'. Use 'two_field'": self.name in ("separable", "independent"),
            f"space_corr='{self.space_corr}', since its field is Matérn with smoothness 1. Leave "
            "out space_corr": self.space_corr not in ("exponential", "matern"),
            f"time_corr='{self.time_corr}'. Use 'independent', 'ar1', 'exponential' or "
            "'random_walk'": self.time_corr not in (*correlations.MARKOV, "random_walk"),
            "anisotropy. Leave that out, or stretch the coordinates": self.anisotropy,
        }
        for objection in filter(objections.get, objections):
            raise InputError(f"A mesh cannot go with {objection}.")
        return replace(self, space_corr="matern", on_mesh=True)

    @property
    def is_plain(self) -> bool:
        """Whether the covariance of two rows depends on their distance and lag alone."""
        return not (self.on_mesh or self.effects or self.repeats or self.time_corr == "random_walk")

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
        absent = {"time_range"} if self.time_corr in WITHOUT_RANGE else set()
        if self.time_corr == "independent":
            absent |= {"time_var", "time_nugget_share"}  # Each would only repeat another term.
        if not self.has_nugget:
            absent.add("nugget")
        shapes = filter(None, map(self._shape_parameter, ("space", "time")))
        own = (self.time_parameter if n == "time_range" else n for n in names if n not in absent)
        added = (*self._added, *self.extra, *self.log_sd)
        return (*own, *shapes, *ANISOTROPY * self.anisotropy, *added)

    @property
    def variances(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if name in (*VARIANCES, *self._added))

    @property
    def _added(self) -> tuple[str, ...]:
        return (*self.effects, *["visit_var"] * self.has_visit_var)

    @property
    def row_variance(self) -> str:
        """The variance that no two rows share."""
        return "visit_var" if self.has_visit_var else "nugget"

    def level_of(self, variance: str) -> float:
        """The variance that one unit of this parameter gives a typical cell."""
        return self.walk[1] if variance in ("time_var", "interaction_var") else 1.0

    @property
    def extra(self) -> dict[str, Extra]:
        return {each.name: each for each in self.others}

    def correlation_of(self, parameter: str) -> str | Custom:
        return self.space_corr if parameter.startswith("space") else self.time_corr

    def correlation(self, axis: str, params: Params) -> Correlation:
        """The correlation in "space" or in "time"."""
        shape = params[name] if (name := self._shape_parameter(axis)) else None
        if axis == "time" and self.time_corr == "random_walk":
            return Correlation(self.time_corr, *self.walk)
        if axis == "space" and self.on_mesh:
            shape = 1.0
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
            weights = {VARIANCES[n]: params[n] for n in self._terms}
        space, time = (self.correlation(axis, params) for axis in ("space", "time"))
        own = params.get("visit_var", 0.0) if self.repeats else None
        if self.repeats == "units" and NUGGET in weights:
            own = weights.pop(NUGGET)
        effects = tuple(params[name] for name in self.effects)
        return Covariance(weights, space, time, effects=effects, own=own)

    @property
    def _terms(self) -> list[str]:
        names = ("space_var", "nugget") if self.is_intrinsic else self.parameters
        return [name for name in names if name in VARIANCES]

    def _stand_in(self, params: Params) -> dict[str, Scalar]:
        """C − slope × h^α, with C so large that it is a covariance over the surveyed sites.

        With an intercept in the mean, REML and kriging are the same for every C.
        """
        power = params.get("space_power", 1.0)
        reach = self.radius / params.get("space_ratio", 1.0)
        scale = reach * (2 / namespace(power).sinc(power / 2)) ** (1 / power)
        return {"space_range": scale, "space_var": params["space_slope"] * scale**power}

    def _shape_parameter(self, axis: str) -> str | None:
        name = None if axis == "space" and self.on_mesh else self.correlation_of(axis)
        shape = correlations.SHAPE_OF.get(name) if isinstance(name, str) else None
        return shape and f"{axis}_{shape}"

    def over(self, extent: float, times: np.ndarray) -> "Structure":
        """For sites that span this far, and for the surveyed times."""
        if self.time_corr == "random_walk":
            return replace(self, walk=(float(times[0]), float(1 + times.mean() - times[0])))
        if not self.is_intrinsic:
            return self
        # The radius is rounded up, to share compiled code.
        return replace(self, radius=2.0 ** math.ceil(math.log2(extent / 2)))


def _choose(axis: str, correlation: Choice) -> str | Custom:
    if callable(correlation):
        return checked(f"{axis}_corr", correlation, 2 if axis == "space" else 1)
    if axis == "space" and isinstance(correlation, str) and correlation in {*IN_TIME} - {*IN_SPACE}:
        if correlation in WITHOUT_RANGE:
            raise InputError(
                f"'{correlation}' is a choice for time_corr, not for space_corr. For no dependence "
                "at all, use covariance='independent'."
            )
        like = "spherical" if correlation == "tent" else "exponential"
        raise InputError(
            f"space_corr='{correlation}' is not valid in two dimensions, where it can give "
            f"negative variances. Use it in time; in space, '{like}' is the nearest."
        )
    check_choice(f"{axis}_corr", correlation, IN_SPACE if axis == "space" else IN_TIME)
    return correlation


def _separable_weights(params: Params) -> dict[tuple[str, str], Scalar]:
    """σ²ω [(1 − v_s) R_s + v_s I] ⊗ [(1 − v_t) R_t + v_t I]. Dumelle et al., equation 10."""
    shares = (params.get(name, 0.0) for name in SHARES)
    space, time = ({CORRELATED: 1 - share, INDEPENDENT: share} for share in shares)
    return {(i, j): params["interaction_var"] * space[i] * time[j] for i in space for j in time}
