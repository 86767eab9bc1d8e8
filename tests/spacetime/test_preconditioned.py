"""NUTS over all the weights on the sparse solver, and the check of Laplace's draws."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

import stbayes as stb
from stbayes.inference import importance
from stbayes.inference.chebyshev import Chebyshev
from stbayes.spacetime.sampling import integrated, preconditioner
from stbayes.spacetime.sampling.integrated import Integrated
from tests import chance
from tests.terms.cases import PLACE, own_terms, survey
from tests.terms.test_declaration import MESH

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning"),
]
TABLE, FIELDS = survey(20), {"covariance": "two_field", "mesh": MESH, **PLACE}
CASES = {
    "every kind of term": {
        "formula": "catch ~ s(cover, k=4) + (1 + elevation | crew) + time_varying(elevation)",
        "family": "tweedie",
        "time_corr": "ar1",
        "terms": own_terms()[:1],
        "variance": "~ elevation",
        "priors": {"Intercept": dist.Normal(1, 2)},
    },
    "two predictors": {
        "formula": "catch ~ cover",
        "family": "delta_gamma_poisson_link",
        "time_corr": "independent",
        "anisotropy": True,
        "nugget": True,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_change_of_variables_is_exact(case, monkeypatch):
    """It is linear in the scores, so Laplace's method over them must give the solver's value."""
    monkeypatch.setattr(integrated, "fails", lambda _: False)  # which would correct that value
    model = stb.SpaceTimeModel(data=TABLE, **FIELDS, **CASES[case])
    posterior = Integrated(model.spec.strata[None])
    exact = preconditioner.preconditioned(posterior)

    def slope(scores, steps):
        def density(at):
            return log_density(exact, (), {}, {"steps": steps, "scores": at})[0]

        value, gradient = jax.value_and_grad(density)(scores)
        return gradient, (value, gradient)

    expand, gaps = jax.jit(jax.jacfwd(slope, has_aux=True)), []
    for steps in np.random.default_rng(0).normal(0, 0.5, (4, len(exact.centre))):
        scores = np.zeros(exact.size)
        for _ in range(15):
            hessian, (value, gradient) = jax.device_get(expand(scores, steps))
            scores += (step := np.linalg.solve(-hessian, gradient)) / max(abs(step).max(), 1)
        theirs = posterior.potential(exact.centre + exact.spread @ steps)[0]
        gaps.append(value - np.linalg.slogdet(-hessian)[1] / 2 + theirs)
        assert np.median(np.linalg.eigvalsh(-hessian)) == pytest.approx(1, abs=0.3)
    assert np.ptp(gaps) < 1e-3


def few_counts():
    table, fixed = survey(4, times=(0, 1)), {"space_range": 2.0, "interaction_var": 0.2}
    priors = {"Intercept": dist.Normal(1, 0.5), "space_var": dist.LogNormal(-1, 0.7)}
    settings = {"family": "poisson", "time_corr": "independent", "fixed": fixed, "priors": priors}
    model = stb.SpaceTimeModel("count ~ 1", table, **FIELDS, **settings)
    return model, table, fixed


@pytest.mark.long
def test_draws_agree_with_a_plain_importance_sampler(tmp_path):
    """Of the declared model, from its prior. So few counts leave Laplace's method well off."""
    model, table, fixed = few_counts()
    seen, rng, count = table.dropna(), np.random.default_rng(0), 200_000
    stratum = model.spec.strata[None]
    lasting, changing = (
        stratum.structure.covariance({**fixed, "space_var": 1.0}).parts[i].matrix(stratum.cells)
        for i in (1, 0)
    )
    variances = rng.lognormal(-1, 0.7, count)
    fields = [rng.multivariate_normal(0 * seen["x"], each, count) for each in (lasting, changing)]
    means = np.exp(
        rng.normal(1, 0.5, (count, 1)) + variances[:, None] ** 0.5 * fields[0] + fields[1]
    )
    weights = np.prod(stats.poisson.pmf(seen["count"], means), axis=1)

    posterior = model.sample(draws=900)
    sums = posterior.total(by=[], frame=seen, target="expected")["draws"]
    for drawn, exact in (
        (np.log(posterior.draws["space_var"]), np.log(variances)),
        (sums, means.sum(1)),
    ):
        mean, sd = np.average(exact, weights=weights), np.cov(exact, aweights=weights) ** 0.5
        chance.assert_chain_mean(drawn.values, mean, 1.2 * sd, least=300)
        assert drawn.std() == pytest.approx(sd, rel=0.15)
    export = posterior.to_arviz()
    left_out = -np.log(np.exp(-export["log_likelihood"]["count"]).mean(["chain", "draw"]))
    others = weights[:, None] / np.maximum(stats.poisson.pmf(seen["count"], means), 1e-300)
    assert np.median(abs(left_out - np.log(weights.sum() / others.sum(axis=0)))) < 0.1
    posterior.save(tmp_path / "posterior.nc")
    assert stb.load(tmp_path / "posterior.nc").total()["draws"].equals(posterior.total()["draws"])

    # A user's model gets the same cells' means from the same scores.
    survey_part = model.preconditioned(seen)
    trace = handlers.trace(handlers.seed(survey_part, 0)).get_trace()
    given = handlers.substitute(survey_part, {n: trace[n]["value"] for n in ("steps", "scores")})
    draws = jax.jit(jax.vmap(lambda key: handlers.seed(survey_part, key)().sum()))
    assert np.median(draws(jax.random.split(jax.random.key(0), 500))) == pytest.approx(
        sums.median().item(), rel=0.1
    )
    assert given().shape == (len(seen),) and "space_var" in trace
    with pytest.raises(stb.InputError, match="times with no survey"):
        model.preconditioned(seen.assign(t=5))


def test_importance_sampling_mends_a_fair_proposal_and_rejects_a_hopeless_one():
    rng, covariance = np.random.default_rng(0), np.array([[2, 1.2], [1.2, 1.5]])

    def shifted(points):
        return -stats.multivariate_normal([1.5, 1], covariance).logpdf(points)

    found = importance.weigh(shifted, np.zeros(2), np.eye(2), rng)
    assert found.is_sound and len(found.weights) > 64
    chosen = found.positions[found.chosen(256, rng)]
    chance.assert_within(chosen.mean(axis=0), [1.5, 1], (covariance.diagonal() / 40) ** 0.5)
    assert_allclose(np.cov(chosen.T), covariance, rtol=0.4)

    def ring(points):
        return (np.linalg.norm(points, axis=1) - 3) ** 2 / 0.002

    assert not importance.weigh(ring, np.zeros(2), np.eye(2), rng).is_sound


@pytest.mark.long
def test_draws_that_fail_their_check_give_way_to_nuts(monkeypatch):
    model = few_counts()[0]
    quick = model.sample("laplace", draws=900)
    assert "checked by importance sampling" in " ".join(quick.notes)
    monkeypatch.setattr(importance, "_LEAST", 1000)
    exact = model.sample("laplace", draws=900)
    assert "NUTS made these draws" in " ".join(exact.notes) and "approximate" not in " ".join(
        exact.notes
    )
    assert quick.params["space_var"] == pytest.approx(exact.params["space_var"].item(), rel=0.25)


def test_a_chebyshev_series_is_kept_only_if_it_is_exact():
    low, high = np.array([0.0, -1]), np.array([2.0, 0.5])
    series = Chebyshev.of(lambda at: 1000 * np.exp(at[0]) * np.cos(at[1]), low, high)
    value, slope = jax.value_and_grad(series)(np.array([0.3, 0.1]))
    assert_allclose(
        [value, *slope], 1000 * np.exp(0.3) * np.array([np.cos(0.1)] * 2 + [-np.sin(0.1)])
    )
    assert series(np.array([2.1, 0])) == -np.inf
    assert Chebyshev.of(lambda at: abs(at[0] - 1), low, high) is None
