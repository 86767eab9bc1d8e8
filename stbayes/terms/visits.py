"""Repeated counts of one site at one time, each with an error of its own."""

from dataclasses import dataclass

from stbayes.covariance.parts import Diagonal, Part
from stbayes.parameters import Parameter, Variance
from stbayes.runtime import Params
from stbayes.terms.base import ModelTerm


@dataclass(frozen=True)
class Visits(ModelTerm):
    name, row_variance = "visit", "visit_var"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Variance("visit_var"),)

    def parts(self, params: Params) -> tuple[Part, ...]:
        return (Diagonal(name=self.name, variance=params["visit_var"]),)
