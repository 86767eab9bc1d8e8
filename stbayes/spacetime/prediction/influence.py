"""How the prediction of the rest moves with the surveyed counts, which detection scales."""

import functools

import numpy as np

from stbayes.runtime import float64, serial_blas
from stbayes.spacetime.estimation.conditional import Conditional
from stbayes.spacetime.marginal import declare
from stbayes.spacetime.prediction.requests import Task
from stbayes.spacetime.prediction.routes import kriging_for
from stbayes.spacetime.sampling.parameter_draws import ParameterDraws
from stbayes.spacetime.setup.stratum import Stratum
from stbayes.totals.detected import Surveyed


@float64
def carried(surveyed: Surveyed, stratum: Stratum, given: Conditional, task: Task) -> np.ndarray:
    """`Surveyed.carried` for a task. Under a log link, its `areas` must be the cells' means."""
    family = stratum.family
    scale = stratum.response[:, None] if family.is_linear else 1
    predict = functools.partial(kriging_for(stratum, task, False).predict, given)
    with serial_blas(not stratum.cost.threaded):
        return surveyed.carried(
            lambda values: predict(stratum.on_first(scale * values)),
            stratum.rows,
            task.totals,
            family.is_discrete,
        )


def carried_by_weights(surveyed: Surveyed, task: Task, means: np.ndarray) -> np.ndarray:
    """For a model of what is seen, whose task's weights have been divided by the chances."""
    hidden = means[:, None] * task.hidden
    shared = surveyed.sightings.group_size * (hidden[:, 0] @ task.weights.power(2))
    shared *= np.diff(surveyed.weights.indptr)[task.totals] > 0
    return np.column_stack([shared, task.weights.T @ hidden])


@float64
def central(thetas: ParameterDraws) -> Conditional:
    """At the parameters' medians, with every coefficient free to follow the counts."""
    stratum, declaration = thetas.stratum, thetas.declaration
    if declaration.coefficients:
        declaration = declare(stratum, with_priors=False)
    medians = {name: np.median(thetas.draws.nodes[name]) for name in declaration.free}
    with serial_blas(not stratum.cost.threaded):
        return Conditional.at(declaration, stratum.mean, medians)
