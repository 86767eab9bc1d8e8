"""The learnt likelihood, and the samplers that it serves, on a posterior that is known."""

import functools
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from stbayes.inference import laplace, nuts
from stbayes.inference.sampling import Sampler, draw_posterior
from stbayes.inference.surrogate import correction, learning, population, steering
from stbayes.inference.surrogate.interpolant import SMOOTHNESSES, Interpolant
from stbayes.inference.target import Target
from tests import chance

pytestmark = pytest.mark.usefixtures("x64")
Partial = jax.tree_util.Partial


def prior():
    return {name: numpyro.sample(name, dist.LogNormal(0, 1.5)) for name in ("a", "b")}


def banana():
    """The data fix only a + b, as they do for two variances."""
    numpyro.sample("y", dist.LogNormal(jax.numpy.log(sum(prior().values())), 0.15), obs=2.0)


TARGET, START = Target(Partial(banana), {}), {"a": 1.2, "b": 0.8}
STAND_IN = learning.SurrogateModel(Partial(prior), ("a", "b"), {"a": 0.0, "b": 0.0})
SHARES = np.array([0.03, 0.25, 0.5, 0.75, 0.97])


def exact_quantiles(chances):
    """Of log a, by quadrature."""
    grid = np.linspace(-8, 3, 1200)
    joint = stats.norm.pdf(np.logaddexp.outer(grid, grid), np.log(2), 0.15)
    density = joint @ stats.norm.pdf(grid, 0, 1.5) * stats.norm.pdf(grid, 0, 1.5)
    return np.interp(chances, (np.cumsum(density) - density / 2) / density.sum(), grid)


def exact_sum():
    """log(a + b) on a grid, and its density. With log(a / b), it has a Jacobian of 1."""
    sums, ratios = np.linspace(-0.5, 2, 251), np.linspace(-15, 15, 601)[:, None]
    logs = sums - np.logaddexp(0, [ratios, -ratios])
    prior = stats.norm.pdf(logs, 0, 1.5).prod(axis=0).sum(axis=0)
    return sums, prior * stats.norm.pdf(sums, np.log(2), 0.15)


def assert_exact(logs, least):
    """For chains (chains, draws) that are worth `least` independent draws."""
    for share, quantile in zip(SHARES, exact_quantiles(SHARES), strict=True):
        chance.assert_chain_mean(logs < quantile, share, (share * (1 - share)) ** 0.5, least)


def learnt():
    around = laplace.approximate(TARGET, [START])
    return learning.Learner(TARGET, around, np.random.default_rng(0), False).learn(
        STAND_IN, lambda _: 0
    )


def steered(surrogate, seed=0):
    start, tuning = functools.partial(steering.Direct, TARGET), nuts.Tuning(100, 0.9, False)
    how = (2, 3000), np.random.SeedSequence(seed), False, lambda _: None
    return steering.run_chains(surrogate, start, tuning, *how)


def bent(surrogate, factor):
    old = surrogate.interpolant
    wrong = old._replace(weights=factor * old.weights, quadratic=factor * old.quadratic)
    return replace(surrogate, interpolant=wrong)


def test_the_interpolant_follows_a_smooth_function_and_stays_bounded():
    def function(x):
        return jax.numpy.sin(x[0]) * x[1] + x @ x + jax.numpy.exp(x[2] / 2)

    points, others = np.random.default_rng(0).normal(size=(2, 80, 3))
    values, slopes = map(np.asarray, jax.vmap(jax.value_and_grad(function))(points))
    found = Interpolant.through(points, values, slopes, SMOOTHNESSES[1], 100)
    errors = jax.vmap(found)(others * 0.8) + values.min() - jax.vmap(function)(others * 0.8)
    assert abs(errors).max() < 0.02
    assert found.floor < jax.vmap(found)(1e3 * others).min()


@pytest.mark.long
@pytest.mark.parametrize("factor", [1, 0.25])
def test_steered_draws_are_exact_even_if_the_stand_in_is_wrong(factor):
    surrogate = bent(learnt(), factor)
    # A run may stick by chance, and the library would then start another.
    runs = (steered(surrogate, seed) for seed in range(5))
    record = next(run for run in runs if not isinstance(run, steering.Stuck))
    assert_exact(record["position"][..., 0], 1500)
    chance.assert_posterior(np.logaddexp(*record["position"].T).T, *exact_sum(), 1500)
    assert record["lp"][0, 0] == pytest.approx(-TARGET.potential(record["position"][0, 0]))


def test_mending_may_take_more_points_than_there_are_chains(monkeypatch):
    monkeypatch.setattr(learning, "_POINTS_A_PARAMETER", 120)
    monkeypatch.setattr(learning, "_MUCH", 0)
    assert np.count_nonzero(learnt().interpolant.weights[:, 0]) == 276 > learning.CHAINS


def test_a_useless_stand_in_is_noticed():
    surrogate = learnt()
    astray = surrogate.interpolant._replace(centre=surrogate.interpolant.centre + 1)
    assert isinstance(steered(replace(surrogate, interpolant=astray)), steering.Stuck)


@pytest.mark.long
@pytest.mark.parametrize("sticks, is_steered", [(1, True), (3, False)])
def test_a_run_that_sticks_learns_that_place_and_starts_again(monkeypatch, sticks, is_steered):
    place, run_chains, distances, outcomes = np.log([0.002, 2.0]), steering.run_chains, [], []

    def sticking(surrogate, *others):
        inputs = surrogate.prior(place[None]).values["inputs"]
        distances.append(surrogate.interpolant.remoteness(inputs)[0])
        if len(distances) <= sticks:
            outcomes.append(None)
            return steering.Stuck(0, 0, place)
        found = run_chains(surrogate, *others)
        outcomes.append(None if isinstance(found, steering.Stuck) else found["position"])
        return found

    monkeypatch.setattr(steering, "run_chains", sticking)
    # Without steering, NUTS needs more draws to cross this posterior as often.
    sampler = Sampler("nuts", 1500 if is_steered else 4000, 100, 2, 0, 0.95)
    how = sampler, np.random.SeedSequence(0), False, lambda _: None
    draws = draw_posterior(TARGET, [START], *how, surrogate_model=STAND_IN)
    # A real run may stick as well, by chance. The first that does not is the one that is kept.
    *given_up, last = outcomes
    assert all(each is None for each in given_up)
    if is_steered:
        assert np.log(draws.nodes["a"]) == pytest.approx(last[..., 0].ravel())
    else:
        assert last is None and len(outcomes) == sticks
    assert distances[1] < 1e-9 < distances[0]
    assert_exact(np.log(draws.nodes["a"]).reshape(2, -1), 200)


def test_a_stand_in_that_leans_is_set_upright():
    upright = learnt()
    positions, old = upright.positions, upright.interpolant
    lean = np.zeros((3, 3))
    lean[0, 1:] = 0.7 / old.lifted(upright.prior(positions).values["inputs"])[:, 1:].std(axis=0)
    leaning = replace(upright, interpolant=old._replace(quadratic=old.quadratic + lean))
    start = functools.partial(steering.Direct, TARGET)
    found = correction.corrected(leaning, start, np.random.default_rng(0), False)
    exact = np.array([TARGET.potential(each) for each in positions])
    before, after = (np.std(each.potentials(positions)[0] - exact) for each in (leaning, found))
    assert after < 0.2 < 0.7 < before


@pytest.mark.parametrize("is_learnt", [True, False])
def test_the_laplace_route_finds_the_tails_and_nuts_needs_no_surrogate_model(
    monkeypatch, is_learnt
):
    monkeypatch.setattr(learning, "_WORST_ERROR", 0.7 * is_learnt)
    sampler = Sampler("laplace" if is_learnt else "nuts", 4000, 100, 2, 0, 0.95)
    how = np.random.SeedSequence(0), False, lambda _: None
    draws = draw_posterior(TARGET, [START], sampler, *how, surrogate_model=STAND_IN)
    logs = np.log(draws.nodes["a"])
    if is_learnt:
        # The nodes are balanced, so they must do better than the 4.4 errors of independent ones.
        found = np.mean(logs[:, None] < exact_quantiles(SHARES), axis=0)
        assert (abs(found - SHARES) < 0.14 * np.sqrt(SHARES * (1 - SHARES))).all()
    else:
        assert_exact(logs.reshape(2, -1), 200)


def test_balanced_rows_keep_the_means_of_heavy_tails():
    rng = np.random.default_rng(0)
    traits = rng.lognormal(size=(4096, 6))
    rows = population.balanced(traits, 256, rng)
    assert len(set(rows)) == 256
    # A random choice would be off by 8%.
    assert traits[rows].mean(axis=0) == pytest.approx(traits.mean(axis=0), rel=0.02)


def test_balanced_rows_do_not_hang_on_one_far_row():
    rng = np.random.default_rng(0)
    traits = rng.lognormal(size=(1024, 3))
    traits[0, 0] = 100  # Among 64 rows it would double the mean.
    assert all(0 not in population.balanced(traits, 64, rng) for _ in range(60))
