"""Laplace's approximation for rows that have two linear predictors, against whole matrices."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax

import stbayes as stb
from stbayes.covariance.total import Covariance
from stbayes.families.latent import LatentFamily
from stbayes.runtime import pad
from stbayes.spacetime.parts.laplace import Latent, Observations, marginal
from tests.terms.cases import PLACE, survey
from tests.terms.test_declaration import MESH

TABLE = survey(12, missing=0).assign(kind=lambda rows: np.arange(len(rows)) ** 2 % 7 % 3)
FIRST = {"space_var": 0.8, "space_range": 1.2, "interaction_var": 0.4, "time_range": 2.0}
FIRST |= {"nugget": 0.2, "crew_var": 0.3}
VALUES = {"first": FIRST, "second": {n: 0.6 * x + 0.1 for n, x in FIRST.items()}, "lean": 0.7}


class ThreeKinds(LatentFamily):
    """A row is of one of three kinds, whose log odds against the first are η₁ and lean η₁ + η₂."""

    predictors = 2
    distribution = draw = variance = tails = None

    def given(self, surface, log_areas, params):
        logits = [0 * surface[0], surface[0], params["lean"] * surface[0] + surface[1]]
        return dist.Categorical(logits=jnp.stack(logits, -1), validate_args=False)


def plain(sigma, design, lean):
    """With β integrated out under a flat prior."""
    rows, kinds = len(TABLE), TABLE["kind"].to_numpy()
    loadings = np.hstack([np.linalg.cholesky(sigma), design])
    to_logits = np.kron([[0, 0], [1, 0], [lean, 1]], np.eye(rows)) @ loadings
    to_logits = to_logits.reshape(3, rows, -1).swapaxes(0, 1)
    penalty, at = np.diag(np.arange(loadings.shape[1]) < 2 * rows), np.zeros(loadings.shape[1])
    for _ in range(30):
        chances = softmax(logits := to_logits @ at, axis=1)
        slope = np.einsum("nk,nkq->q", np.eye(3)[kinds] - chances, to_logits) - penalty @ at
        weights = chances[:, :, None] * (np.eye(3) - chances[:, None])
        hessian = (
            np.einsum("nkq,nkl,nlr->qr", to_logits, weights, to_logits, optimize=True) + penalty
        )
        at += np.linalg.solve(hessian, slope)
    height = np.sum(logits[range(rows), kinds] - logsumexp(logits, axis=1)) - at @ penalty @ at / 2
    return height - np.linalg.slogdet(hessian)[1] / 2 + design.shape[1] * np.log(2 * np.pi) / 2


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
@pytest.mark.parametrize("mesh", [None, MESH])
def test_the_value_and_its_slopes(x64, mesh):
    settings = {"covariance": "two_field", "mesh": mesh, "variance": "~ 1", **PLACE}
    stratum = stb.SpaceTimeModel("amount ~ cover + (1 | crew)", TABLE, **settings).spec.strata[None]
    structure, columns = stratum.structure, stratum.design.matrix

    def both(values):
        first, second = (structure.covariance(values[name]).parts for name in ("first", "second"))
        return Covariance((*first, *(replace(part, predictor=1) for part in second)))

    solver = stratum.solver.build(stratum.cells, True, both(VALUES))
    length = len(solver.cells)
    design, zeros = block_diag(*[pad(columns, length)] * 2), np.zeros(2 * length)

    @jax.jit
    @jax.value_and_grad
    def fast(values):
        data = pad(TABLE["kind"].to_numpy(), length), zeros[:length], solver.is_real
        seen = Observations(ThreeKinds(), *data, {"lean": values["lean"]})
        covariance = jax.tree.map(lambda x: jnp.asarray(x, float), both(values))
        return marginal(solver, Latent(covariance, zeros, design, np.zeros(0), seen), zeros)[0]

    matrix = jax.jit(lambda values: structure.covariance(values).matrix(stratum.cells))

    def slow(values):
        sigma = block_diag(matrix(values["first"]), matrix(values["second"]))
        return plain(sigma, block_diag(columns, columns), values["lean"])

    value, slopes = fast(VALUES)
    assert value == pytest.approx(slow(VALUES), abs=1e-8)
    leaves, layout = jax.tree.flatten(VALUES)
    for step, slope in zip(1e-5 * np.eye(len(leaves)), jax.tree.leaves(slopes), strict=True):
        up, down = (slow(layout.unflatten(leaves + sign * step)) for sign in (1, -1))
        assert slope == pytest.approx((up - down) / 2e-5, abs=1e-6)
