"""The product-sum covariance and its relatives: Higham et al. (2023), Dumelle et al. (2021)."""

import functools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import numpyro.distributions as dist

from stbayes.covariance import correlations
from stbayes.covariance.correlations import INTRINSIC, MARKOV, WITHOUT_RANGE, Choice, Correlation
from stbayes.covariance.custom import Custom, chosen
from stbayes.covariance.kronecker import CORRELATED, INDEPENDENT, NUGGET, SHARED, Kronecker
from stbayes.covariance.parts import Diagonal, Part
from stbayes.errors import InputError, check_choice, quoted
from stbayes.geometry.spread import Spread
from stbayes.parameters import Parameter, Scales, Variance
from stbayes.runtime import Params, Scalar, namespace
from stbayes.survey.cells import Cells
from stbayes.survey.frame import Frame
from stbayes.survey.loadings import Loadings
from stbayes.tables.checks import Column, name_rows
from stbayes.terms import correlation_parameters as kinds
from stbayes.terms.base import ModelTerm, Peak
from stbayes.terms.two_ranges import CHANGING, LASTING, TwoRanges, apart, site_loadings

# Higham et al. (2023), equation 8: each variance with its kinds in space and in time.
VARIANCES = {
    "space_var": (CORRELATED, SHARED),
    "space_nugget": (INDEPENDENT, SHARED),
    "time_var": (SHARED, CORRELATED),
    "time_nugget": (SHARED, INDEPENDENT),
    "interaction_var": (CORRELATED, CORRELATED),
    "nugget": (INDEPENDENT, INDEPENDENT),
}
# Their starting weights. Modes differ mostly in whether a site's effect is correlated in space.
_WEIGHTS = dict(zip(VARIANCES, [(3, 0), (1, 2), (1, 0.2), (1, 0), (3, 4), (3, 3)], strict=True))
_SHARES = ("space_nugget_share", "time_nugget_share")
_SUM = ("space_var", "space_nugget", "space_range", "time_var", "time_nugget", "time_range")
_PARAMETERS = {
    "product_sum": (*_SUM, "interaction_var", "nugget"),
    "sum": (*_SUM, "nugget"),
    "separable": ("interaction_var", "space_range", "time_range", *_SHARES),
    "two_field": ("space_var", "space_range", "interaction_var", "time_range", "nugget"),
    "independent": ("nugget",),
    "spatial": ("space_var", "space_range", "nugget"),
}
_VANISHED = {
    "space_var": "The lasting field has vanished: no pattern stays the same from time to time.",
    "interaction_var": "The changing field has vanished: the pattern is the same at every time.",
}
_NEAREST_TIMES = 20


@dataclass(frozen=True)
class ProductSum(ModelTerm):
    """It is a kernel of place and time, which offers its Kronecker factors to the solvers."""

    name: str
    space_corr: str | Custom = "exponential"
    time_corr: str | Custom = "exponential"
    anisotropy: bool = False
    has_nugget: bool = True  # two_field has none under a family with a scatter of its own
    # Rows in one cell share its nugget if they are "visits", and have their own if "units".
    repeats: str | None = None
    share_range: bool = True  # whether the changing field has the lasting one's range
    # From the surveyed cells:
    radius: float = 1.0  # of a disc that holds the sites, for intrinsic variograms alone
    walk: tuple[float, float] = (0.0, 1.0)  # a random walk's first time, and its mean variance
    ar1_steps: float = 1  # the least gap, if any usual AR(1) coefficient dies out over it

    row_variance = "nugget"
    _turns: ClassVar[tuple[float, ...]] = (45, 90, 135)  # of the angle, in restarts

    def __post_init__(self) -> None:
        if self.share_range not in (True, False):
            raise InputError(
                f"share_range must be True or False, not {self.share_range!r}. Give a known value "
                "of 'interaction_range' in fixed=."
            )

    @classmethod
    def choose(
        cls, covariance: str, space: Choice, time: Choice, timed: bool, anisotropy: bool
    ) -> Self:
        """Check the user's choices. Without time, every dependent structure is the spatial one."""
        check_choice("covariance", covariance, [name for name in _PARAMETERS if name != "spatial"])
        if anisotropy not in (True, False):
            raise InputError(
                f"anisotropy must be True or False, not {anisotropy!r}. Give known values of "
                "'space_angle' and 'space_ratio' in fixed=."
            )
        space_corr, time_corr = chosen("space", space), chosen("time", time)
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
    def intrinsic(self) -> str | None:  # type: ignore[override]
        return str(self.space_corr) if self.space_corr in INTRINSIC else None

    @property
    def has_two_ranges(self) -> bool:
        return not self.share_range and self.name in ("product_sum", "two_field")

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        names = ("space_slope", "nugget") if self.intrinsic else _PARAMETERS[self.name]
        absent = {"time_range"} if self.time_corr in WITHOUT_RANGE else set()
        if self.time_corr == "independent":
            absent |= {"time_var", "time_nugget_share"}  # Each would only repeat another term.
        if not self.has_nugget:
            absent.add("nugget")
        found = [self._parameter(name) for name in names if name not in absent]
        if self.has_two_ranges:
            found.append(self._parameter("interaction_range"))
        found += filter(None, map(self._shape, ("space", "time")))
        if self.anisotropy:
            ratio = kinds.Shape("space_ratio", (0.01, 1.0), (0.6, 0.6, 0.3), longest_step=0.3)
            found += [kinds.Angle("space_angle"), ratio]
        return tuple(found)

    def _parameter(self, name: str) -> Parameter:
        if name in VARIANCES:
            in_space, in_time = VARIANCES[name]
            level = self.walk[1] if in_time == CORRELATED else 1.0
            return Variance(
                name, weights=_WEIGHTS[name], level=level, has_few_levels=in_space == SHARED
            )
        if name == "time_range" and self.time_corr == "ar1":
            return kinds.Ar1("time_ar1", steps=self.ar1_steps)
        if name.endswith("range"):
            return kinds.Range(name, correlation=self._choice(name.partition("_")[0]))
        return kinds.Share(name) if name in _SHARES else kinds.Slope(name)

    def _shape(self, axis: str) -> Parameter | None:
        kind = (
            correlations.SHAPE_OF.get(choice)
            if isinstance(choice := self._choice(axis), str)
            else None
        )
        if kind == "power":
            return kinds.Power(f"{axis}_power", is_of_variogram=choice in INTRINSIC)
        return kinds.Smoothness(f"{axis}_smoothness") if kind else None

    def _choice(self, axis: str) -> str | Custom:
        return self.time_corr if axis == "time" else self.space_corr

    def correlation(self, axis: str, params: Params) -> Correlation:
        """In "space" or in "time". That of "interaction" is the changing field's in space."""
        if axis == "interaction":
            space = self.correlation("space", params)
            own = params["interaction_range"] if self.has_two_ranges else space.parameter
            return replace(space, parameter=own)
        shape = params[each.name] if (each := self._shape(axis)) else None
        if axis == "space":
            stretch = (params["space_angle"], params["space_ratio"]) if self.anisotropy else None
            return Correlation(self.space_corr, params.get("space_range", 1.0), shape, stretch)
        if self.time_corr == "random_walk":
            return Correlation(self.time_corr, *self.walk)
        name = "time_ar1" if self.time_corr == "ar1" else "time_range"
        return Correlation(self.time_corr, params.get(name, 1.0), shape)

    def _form(self, params: Params) -> Kronecker:
        names = [each.name for each in self.parameters]
        if self.intrinsic:
            params, names = {**params, **self._as_covariance(params)}, ["space_var", "nugget"]
        if self.name == "separable":
            weights = _separable_weights(params)
        else:
            weights = {VARIANCES[name]: params[name] for name in names if name in VARIANCES}
        space, time = (self.correlation(axis, params) for axis in ("space", "time"))
        return Kronecker(weights, space, time, bool(self.repeats))

    def stationary(self, params: Params) -> Kronecker:
        form = self._form(params)
        if self.has_two_ranges:
            form = TwoRanges(**vars(form), changing=self.correlation("interaction", params))
        return replace(form, has_repeats=False).without_white if self.repeats == "units" else form

    def parts(self, params: Params) -> tuple[Part, ...]:
        form, others = self._form(params), list[Part]()
        if self.has_two_ranges:
            form, lasting = apart(form, self.correlation("interaction", params))
            others.append(lasting)
        if self.repeats == "units" and NUGGET in form.weights:
            others.append(Diagonal(name="nugget", variance=form.weights[NUGGET]))
            form = replace(replace(form, has_repeats=False).without_white, has_repeats=True)
        return form, *others

    def loadings(self, frame: Frame, rows: np.ndarray, cells: Cells) -> dict[str, Loadings]:
        return site_loadings(cells) if self.has_two_ranges else {}

    def _as_covariance(self, params: Params) -> dict[str, Scalar]:
        """C − slope × h^α, with C so large that it is a covariance over the surveyed sites.

        With an intercept in the mean, REML and kriging are the same for every C.
        """
        power = params.get("space_power", 1.0)
        radius = self.radius / params.get("space_ratio", 1.0)
        scale = radius * (2 / namespace(power).sinc(power / 2)) ** (1 / power)
        return {"space_range": scale, "space_var": params["space_slope"] * scale**power}

    def over(self, cells: Cells) -> Self:
        times = cells.times
        if self.time_corr == "random_walk":
            return replace(self, walk=(float(times[0]), float(1 + times.mean() - times[0])))
        if self.time_corr == "ar1" and (gap := Spread.of(times).closest) >= 10:
            return replace(self, ar1_steps=gap)
        if not self.intrinsic:
            return self
        # The radius is rounded up, to share compiled code.
        return replace(self, radius=2.0 ** math.ceil(math.log2(Spread.of(cells.sites).extent / 2)))

    def check_times(self, frame: Frame, rows: np.ndarray, column: Column) -> None:
        times = frame.cells.times[frame.cells.time_index[rows]]
        if self.time_corr == "ar1" and (bad := abs(times - times.round()) > 1e-9).any():
            raise InputError(
                f"time_corr='ar1' needs times that lie whole steps apart, unlike '{column}' on "
                f"{name_rows(frame.table, rows[bad])}. Use time_corr='exponential', which takes "
                "any times."
            )

    def check(self, cells: Cells, free: Collection[str]) -> None:
        spatial = [p.name for p in self.parameters if p.name in free and p.name.startswith("space")]
        spatial += {"interaction_range"} & {*free}
        if len(cells.sites) == 1 and spatial:
            raise InputError(
                f"There are too few sites: only one was surveyed, which says nothing of "
                f"{quoted(spatial)}. Check x and y, or give those parameters in fixed=."
            )

    def implied_priors(self) -> dict[str, dist.Distribution]:
        """Uniform on the correlation between two surveys, and not on that over one step."""
        if self.ar1_steps == 1:
            return {}
        return {"time_ar1": dist.Beta(self.ar1_steps, 1.0, validate_args=False)}

    @property
    def starts(self) -> int:  # type: ignore[override]
        if "wave" in (both := {self.space_corr, self.time_corr}):
            return 16
        is_plain = not (self.anisotropy or self.has_two_ranges)
        return 4 if both <= {*MARKOV, "random_walk"} and is_plain else 8

    @property
    def _ranges(self) -> list[kinds.OfAxis]:
        return [each for each in self.parameters if isinstance(each, kinds.Range | kinds.Ar1)]

    def coupled(self, free: Collection[str], pooled: Collection[str]) -> tuple[str, ...]:
        """At long ranges the data fix only the semivariance across the whole extent.

        A variance and its range would otherwise form a curved ridge.
        """
        owners = (each.owner for each in self._ranges if each.name in free)
        variances = (f"{owner}_var" for owner in owners if owner != "interaction")
        return (*(name for name in variances if name in pooled), *{"space_slope"} & {*free})

    def decay(self, name: str, params: Params, scales: Scales) -> Scalar:
        extent = getattr(scales, axis := name.partition("_")[0]).extent
        if name == "space_slope":
            return extent ** params.get("space_power", 1.0)
        return 1 - self.correlation(axis, params)(namespace(extent).asarray(extent))

    def adjusted(self, start: Params, scales: Scales) -> Params:
        if not self.intrinsic:
            return {}
        return {"space_slope": start["space_slope"] / self.decay("space_slope", start, scales)}

    def restarts(self, peak: Peak, at_short_end: bool) -> Iterator[Params]:
        """Once the variances that go with a range are zero, that range has no gradient."""
        if {"space_angle", "space_ratio"} <= {*peak.sides} and peak.params["space_ratio"] > 0.95:
            # Without stretch the angle has none either.
            for turn in self._turns:
                yield {"space_ratio": 0.8, "space_angle": peak.params["space_angle"] + turn}
        for each in (each for each in self._ranges if each.name in peak.sides):
            is_short = at_short_end and abs(peak.position[each.name]) <= 0.05
            if peak.curvature[each.name] > 2 and not is_short:
                continue
            pair = [n for n in (f"{each.owner}_var", f"{each.owner}_nugget") if n in peak.sides]
            semivariance = peak.scales.variance * math.fsum(peak.position[n] for n in pair)
            shared = dict.fromkeys(pair, semivariance / max(len(pair), 1))
            for fraction in (0, 0.5, 1):
                yield {**shared, each.name: each.plausible(peak.scales, fraction)}

    def notes(self, peak: Peak) -> Iterator[str]:
        for name, finding in _VANISHED.items() if self.name == "two_field" else ():
            if peak.sides.get(name) == -1:
                yield f"{finding} That is no failure: the totals are those of the model without it."
        if self.intrinsic:
            yield (
                "This variogram says nothing of the overall level, which so has no standard error."
            )
        common = ("time_var", "time_nugget")
        if peak.sides.keys() & common and not any(map(peak.params.get, common)):
            yield (
                "No change common to all sites was found between times, so the standard error of "
                "a total for an unsurveyed time may be too small."
            )
        for each in self._ranges:
            if each.name in peak.sides and (reason := self._why_unidentified(each, peak)):
                yield f"{each.name} is not identified: {reason}"

    def _why_unidentified(self, each: kinds.OfAxis, peak: Peak) -> str | None:
        axis, points = (0, "sites") if each.axis == "space" else (1, "times")
        weights = self.stationary(peak.params).weights
        terms = [term for term in weights if term[axis] == CORRELATED]
        if self.has_two_ranges and each.axis == "space":
            terms = [LASTING if each.owner == "space" else CHANGING]
        if not any(weights[term] > 0 for term in terms):
            return "every variance that it acts on is zero, so its value has no effect."
        spread, correlation = each.spread(peak.scales), self.correlation(each.owner, peak.params)
        nearest, farthest = correlation(np.array([spread.closest, spread.extent]))
        if isinstance(each, kinds.Range) and nearest < 0.01:
            return (
                f"even the closest {points} are uncorrelated, so any shorter range fits as well, "
                "and the variances that it acts on cannot be told from the matching nuggets."
            )
        if farthest > 0.95 or peak.sides[each.name] > 0:
            return (
                f"correlation hardly decays across the surveyed {points}, so a longer range with a "
                "larger variance fits as well. A trend in the formula may describe the data better."
            )
        if peak.curvature[each.name] < 0.25:
            return (
                "the likelihood is almost flat in it. "
                f"Take care with totals for unsurveyed {points}."
            )
        return None

    def forecast_variance(self, params: Params, seen: np.ndarray, time: float) -> float:
        """Given the values at the surveyed times, whose mean is unknown: ordinary kriging's."""
        form = self.stationary(params)
        times = np.append(seen[np.argsort(abs(seen - time))[:_NEAREST_TIMES]], time)
        in_space = (SHARED, CORRELATED) if form.time.is_walk else (SHARED,)
        matrix = sum(np.asarray(form.between_times(kind, times, times)) for kind in in_space)
        contrasts = np.eye(len(times))[1:] - np.eye(len(times))[0]
        matrix = contrasts @ matrix @ contrasts.T
        explained = matrix[-1, :-1] @ np.linalg.lstsq(matrix[:-1, :-1], matrix[:-1, -1])[0]
        return max(float(matrix[-1, -1] - explained), 0.0)

    @property
    def summary(self) -> str:  # type: ignore[override]
        both = f", {self.space_corr} in space and {self.time_corr} in time"
        named = {"independent": "", "spatial": f", {self.space_corr}"}.get(self.name, both)
        named += ", anisotropic" if self.anisotropy else ""
        return f"{self.name}{named}{', with two ranges' if self.has_two_ranges else ''}"

    @property
    def methods(self) -> str:  # type: ignore[override]
        text = {
            "independent": "independent errors",
            "spatial": f"{self.space_corr} dependence in space",
        }.get(
            self.name,
            f"a {self.name.replace('_', '-')} covariance, {self.space_corr} in space and "
            f"{self.time_corr} in time (Dumelle et al. 2021)",
        )
        if self.has_two_ranges:
            text += ", in which the lasting and the changing field each have their own range"
        return f"{text}, allowing for anisotropy" if self.anisotropy else text


def _separable_weights(params: Params) -> dict[tuple[str, str], Scalar]:
    """σ²ω [(1 − v_s) R_s + v_s I] ⊗ [(1 − v_t) R_t + v_t I]. Dumelle et al., equation 10."""
    shares = (params.get(name, 0.0) for name in _SHARES)
    space, time = ({CORRELATED: 1 - share, INDEPENDENT: share} for share in shares)
    return {(i, j): params["interaction_var"] * space[i] * time[j] for i in space for j in time}
