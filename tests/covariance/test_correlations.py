import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, kv

import stbayes as stb
from stbayes.covariance.correlations import Correlation
from tests import plain
from tests.surveys import PRODUCT_SUM, model

DISTANCES = np.array([0, 1e-6, 0.03, 1, 2, 5, 17, 400])


def bessel(h, r, nu):
    v = np.sqrt(2 * nu) * np.maximum(h, 1e-20) / r
    return np.where(h > 0, 2 ** (1 - nu) / gamma(nu) * v**nu * kv(nu, v), 1)


EXPECTED = {
    **{name: (f, [2.3]) for name, f in plain.CORRELATIONS.items() if name != "ar1"},
    "matern": (bessel, [2.3, 1.2]),
    "powered_exponential": (lambda h, r, a: np.exp(-((h / r) ** a)), [2.3, 0.7]),
    "rational_quadratic": (lambda h, r: r**2 / (r**2 + h**2), [2.3]),
    "wave": (lambda h, r: np.sin((h + 1e-99) / r) / ((h + 1e-99) / r), [2.3]),
    "tent": (lambda h, r: (1 - h / r) * (h < r), [2.3]),
    "power": (lambda h, r, a: 1 - (h / r) ** a, [2.3, 1.4]),
    "linear": (lambda h, r: 1 - h / r, [2.3]),
}
CASES = [
    *((name, *case) for name, case in EXPECTED.items()),
    *(("matern", bessel, [2.3, nu]) for nu in (0.1, 1.0, 10.0)),
    *(("ar1", plain.CORRELATIONS["ar1"], [phi]) for phi in (-0.7, 0.0, 0.7)),
]


@pytest.mark.parametrize(("name", "expected", "at"), CASES)
def test_values_and_gradients(x64, name, expected, at):
    def ours(values):
        return Correlation(name, *values)(DISTANCES)

    at = np.array(at)
    for value in (ours(at), jax.jit(ours)(at)):
        assert value == pytest.approx(expected(DISTANCES, *at), abs=1e-10)
    slopes = [
        (expected(DISTANCES, *(at + h)) - expected(DISTANCES, *(at - h))) / 2e-6
        for h in 1e-6 * np.eye(len(at))
    ]
    assert pytest.approx(np.array(slopes), rel=1e-6, abs=1e-7) == jax.jit(jax.jacrev(ours))(at).T


@pytest.mark.parametrize("solver", ["dense", "grid", "filter"])
def test_anisotropy_is_isotropy_in_stretched_coordinates(x64, table, solver):
    def stretched(angle, ratio):
        turned = (table["x"] + 1j * table["y"]).to_numpy() * np.exp(-1j * np.radians(angle))
        return table.assign(x=turned.real, y=turned.imag / ratio)

    params = {**PRODUCT_SUM, "space_angle": 35.0, "space_ratio": 0.4}
    skewed = model(table, anisotropy=True, solver=solver, fixed=params)
    value, slope = jax.value_and_grad(skewed.log_likelihood)(params)
    assert value == pytest.approx(plain.log_likelihood(stretched(35, 0.4), PRODUCT_SUM))
    for name, h in (("space_angle", [1e-5, 0]), ("space_ratio", [0, 1e-5])):
        ends = (stretched(*np.add([35, 0.4], np.multiply(side, h))) for side in (1, -1))
        high, low = (plain.log_likelihood(each, PRODUCT_SUM) for each in ends)
        assert slope[name] == pytest.approx((high - low) / 2e-5, rel=1e-5)
    if solver == "dense":
        spread = plain.totals(stretched(35, 0.4), PRODUCT_SUM, plain.indicators(table["t"]))[1]
        assert skewed.fit().total()["covariance"].values == pytest.approx(spread)


def test_a_users_own_function(table):
    def mine(distance, reach):
        return jnp.exp(-jnp.sqrt(distance**2 / reach**2))

    ours, theirs = model(table).fit(), model(table, space_corr=mine).fit()
    assert theirs.loglik == pytest.approx(ours.loglik, abs=1e-4)
    assert theirs.total()["se"].values == pytest.approx(ours.total()["se"].values, rel=1e-2)
    assert "mine in space" in theirs.summary()


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ("tent", "not valid in two dimensions"),
        ("ar1", "not valid in two dimensions"),
        (lambda h, r: jnp.maximum(1 - h / r, 0), "not a valid correlation in two dimensions"),
        (lambda h, r: np.exp(-h / r), "jax.numpy"),
        (lambda h, r: 0.5 * jnp.exp(-h / r), "must rise to 1"),
        ("linear", "purely spatial"),
    ],
)
def test_what_is_refused_in_space(table, correlation, message):
    with pytest.raises(stb.InputError, match=message):
        model(table, space_corr=correlation)
