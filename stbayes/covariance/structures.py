"""The named covariance structures, and the parameters that each takes."""

from collections.abc import Mapping
from dataclasses import dataclass

from stbayes.covariance.correlations import IN_SPACE, IN_TIME, Correlation
from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, SHARED, Covariance
from stbayes.errors import check_choice
from stbayes.runtime import Array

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
    space_corr: str = "exponential"
    time_corr: str = "exponential"

    @classmethod
    def choose(cls, covariance: str, space_corr: str, time_corr: str, timed: bool) -> "Structure":
        """Check the user's choices. Without time, every dependent structure is the spatial one."""
        check_choice("covariance", covariance, [name for name in _PARAMETERS if name != "spatial"])
        check_choice("space_corr", space_corr, IN_SPACE)
        check_choice("time_corr", time_corr, IN_TIME)
        if covariance == "independent":
            return cls(covariance)
        return cls(covariance, space_corr, time_corr) if timed else cls("spatial", space_corr)

    @property
    def time_parameter(self) -> str:
        return "time_ar1" if self.time_corr == "ar1" else "time_range"

    @property
    def parameters(self) -> tuple[str, ...]:
        names = _PARAMETERS[self.name]
        return tuple(self.time_parameter if name == "time_range" else name for name in names)

    def correlation_of(self, parameter: str) -> str:
        return self.space_corr if parameter == "space_range" else self.time_corr

    def covariance(self, params: Mapping[str, Array]) -> Covariance:
        if self.name == "separable":
            weights = _separable_weights(params)
        else:
            weights = {VARIANCES[n]: params[n] for n in self.parameters if n in VARIANCES}
        return Covariance(
            weights,
            Correlation(self.space_corr, params.get("space_range", 1.0)),
            Correlation(self.time_corr, params.get(self.time_parameter, 1.0)),
        )


def _separable_weights(params: Mapping[str, Array]) -> dict[tuple[str, str], Array]:
    """σ²ω [(1 − v_s) R_s + v_s I] ⊗ [(1 − v_t) R_t + v_t I]. Dumelle et al., equation 10."""
    space, time = ({CORRELATED: 1 - params[name], INDEPENDENT: params[name]} for name in SHARES)
    return {(i, j): params["interaction_var"] * space[i] * time[j] for i in space for j in time}
