"""Terms that are written outside the package, against whole matrices."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from scipy import optimize, sparse, stats

import stbayes as stb
from models.neighbours import Neighbours
from stbayes.spacetime.prediction.tiled import tiling
from stbayes.spacetime.sampling import limits
from tests import plain
from tests.surveys import PRODUCT_SUM, floats
from tests.terms.cases import DISTRICTS, OWN, PLACE, Waves, own_covariance, own_terms, survey

TABLE = survey(30, missing=0.4)
LATER = pd.concat([TABLE, TABLE[TABLE["t"] == 3].assign(t=5, amount=np.nan)], ignore_index=True)
SMALL = {name: value / (1 if "range" in name else 5) for name, value in PRODUCT_SUM.items()}
CAR = {"nugget": 0.4, "district_var": 0.5, "district_rho": 0.7}


def model(formula="amount ~ cover", data=TABLE, **settings):
    return stb.SpaceTimeModel(formula, data, **PLACE, **{"variance": "~ 1", **settings})


def kriged(table, sigma):
    """The restricted log-likelihood, and each time's total with their covariance."""
    seen, values = table["amount"].notna().to_numpy(), table["amount"].to_numpy()
    design = np.column_stack([np.ones(len(table)), table["cover"]])
    inverse, weights = np.linalg.inv(sigma[np.ix_(seen, seen)]), plain.indicators(table["t"])
    spread = np.linalg.inv(design[seen].T @ inverse @ design[seen])
    beta = spread @ design[seen].T @ inverse @ values[seen]
    rest = values[seen] - design[seen] @ beta
    loglik = stats.multivariate_normal(cov=sigma[np.ix_(seen, seen)]).logpdf(rest)
    loglik += np.linalg.slogdet(2 * np.pi * spread)[1] / 2
    gain = sigma[:, seen] @ inverse
    drift = design - gain @ design[seen]
    errors = sigma - gain @ sigma[seen] + drift @ spread @ drift.T
    return loglik, weights.T @ (design @ beta + gain @ rest), weights.T @ errors @ weights


def check(fit, table, sigma):
    loglik, estimate, covariance = kriged(table, sigma)
    totals = fit.total(frame=table)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    assert_allclose(totals["estimate"], estimate, rtol=1e-7)
    assert_allclose(totals["covariance"], covariance, rtol=1e-6, atol=1e-6)


@pytest.fixture(scope="module")
def both():
    return model(data=LATER, terms=own_terms(), fixed=SMALL | OWN)


def test_weights_and_a_kernel_beside_the_product_sum_with_a_forecast(both):
    fit = both.fit()
    check(fit, LATER, plain.covariance(LATER, SMALL) + own_covariance(LATER, OWN))
    assert "term 'district' of 9 weights" in str(fit.summary())
    assert "term 'habitat', a kernel of elevation" in str(fit.summary())


@pytest.mark.parametrize("solver", ["dense", "mesh"])
def test_reml_finds_the_optimum_of_a_precision(solver):
    fit = model(terms=own_terms()[:1], covariance="independent", solver=solver).fit()

    def sigma(values):
        params = dict(zip(CAR, values, strict=True))
        return params["nugget"] * np.eye(len(TABLE)) + own_covariance(TABLE, params)

    bounds = [(1e-3, 20), (0, 20), (1e-4, 1 - 1e-4)]
    best = optimize.minimize(lambda x: -kriged(TABLE, sigma(x))[0], [1, 1, 0.5], bounds=bounds)
    assert fit.converged and fit.loglik == pytest.approx(-best.fun, abs=1e-4)
    check(fit, TABLE, sigma(floats(fit.params).values()))


@pytest.mark.parametrize("solver", ["dense", "grid", "filter"])
def test_dense_columns_stand_beside_the_coefficients_on_every_solver(solver):
    fit = model(terms=[Waves()], fixed={**SMALL, "waves_var": 0.6}, solver=solver).fit()
    columns = Waves().design(TABLE)
    check(fit, TABLE, plain.covariance(TABLE, SMALL) + 0.6 * columns @ columns.T)


@pytest.mark.long
@pytest.mark.parametrize("is_tiled", [False, True])
def test_draws_agree_with_kriging(both, monkeypatch, is_tiled):
    if is_tiled:
        monkeypatch.setattr(limits, "QUICK_POINTS", 10)
        monkeypatch.setattr(limits, "KNOTS", 2)
        monkeypatch.setattr(tiling, "_TILE", 12)
    exact, drawn = both.fit().total(), both.sample("laplace", draws=2000).total()
    # Both bounds are five Monte Carlo errors.
    assert (abs(drawn["estimate"] - exact["estimate"]) < 0.08 * exact["se"]).all()
    assert_allclose(drawn["se"], exact["se"], rtol=0.056)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
@pytest.mark.parametrize(
    ("formula", "family"), [("amount ~ cover", "gaussian"), ("count ~ cover", "poisson")]
)
def test_every_method_gives_much_the_same_totals(formula, family):
    declared = model(
        formula, family=family, terms=[*own_terms(), Waves()], covariance="independent"
    )
    first = declared.fit().total()
    others = declared.fit("map"), declared.sample("laplace"), declared.sample(draws=400)
    for each in others:
        totals = each.total()
        assert (abs(totals["estimate"] - first["estimate"]) < 0.6 * first["se"]).all()
        assert_allclose(totals["se"], first["se"], rtol=0.3)
    assert {*OWN, "waves_var"} <= {*others[-1].draws}


def test_simulated_values_have_its_covariance(both):
    drawn = stb.simulate(both.fit(), draws=3000).values
    sigma = plain.covariance(LATER, SMALL) + own_covariance(LATER, OWN)
    assert_allclose(np.cov(drawn.T), sigma, atol=6 * (2 / 3000) ** 0.5 * sigma.max())


def test_it_saves_as_a_function_does(both, tmp_path):
    fit, path = both.fit(), tmp_path / "fit.nc"
    fit.save(path)
    with pytest.raises(stb.InputError, match=r"stb.load\(path, terms=\[...\]\)"):
        stb.load(path)
    other = term(
        name="habitat", parameters=both.arguments["terms"][1].parameters, kernel=lambda *_: 1.0
    )
    with pytest.raises(stb.InputError, match="'habitat' is not the one"):
        stb.load(path, terms=[own_terms()[0], other])
    for again in (stb.load(path, terms=own_terms()), pickle.loads(pickle.dumps(fit))):
        assert_allclose(again.total()["covariance"], fit.total()["covariance"], rtol=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning")
def test_a_report_keeps_its_columns_and_names_it(both, tmp_path):
    page = both.fit().report(tmp_path).read_text("utf-8")
    assert "my_terms" in page and "kernel of elevation" in page
    assert stb.load(tmp_path / "result.nc", terms=own_terms()).total().sizes["t"] == 4


def test_in_a_numpyro_model_of_ones_own(x64):
    rows, terms = TABLE[::9], own_terms()

    def program():
        values = OWN | {"district_rho": numpyro.sample("rho", dist.Delta(OWN["district_rho"]))}
        numpyro.deterministic("both", sum(each.sample(rows, values) for each in terms))

    drawn, sigma = (
        Predictive(program, num_samples=4000)(jax.random.key(0)),
        own_covariance(rows, OWN),
    )
    assert_allclose(np.cov(drawn["both"].T), sigma, atol=6 * (2 / 4000) ** 0.5 * sigma.max())
    assert_allclose(drawn["district"] + drawn["habitat"], drawn["both"])


def test_in_a_layout(x64):
    layout = stb.SpaceTimeLayout(TABLE, x="x", y="y", time="t", terms=own_terms())
    sigma, values = plain.covariance(TABLE, SMALL) + own_covariance(TABLE, OWN), TABLE["cover"]
    found = stb.SpaceTimeNormal(layout, SMALL | OWN).log_prob(values.to_numpy())
    assert found == pytest.approx(stats.multivariate_normal(cov=sigma).logpdf(values))


def term(base=stb.Term, *arguments, **members):
    return type("Mine", (base,), {"name": "mine", "columns": ["elevation"], **members})(*arguments)


def with_precision(precision):
    return term(Neighbours, DISTRICTS, columns=["district"], precision=precision)


EYE, SCALE = sparse.eye_array(9), {"scale": dist.HalfNormal(1)}
FAULTS = {
    "not symmetric": with_precision(lambda *_: EYE + 0.1 * sparse.eye_array(9, k=1)),
    "not positive definite": with_precision(lambda *_: [(1, EYE), (-2, EYE)]),
    "add 1e-6": with_precision(lambda self, _: self.laplacian),
    r"9 columns, but .* \(8, 8\)": with_precision(lambda *_: np.eye(8)),
    "matrices change": with_precision(lambda _, params: params["district_rho"] * np.eye(9)),
    "jax.numpy": with_precision(lambda _, params: [(np.exp(params["district_rho"]), EYE)]),
    r"design of shape \(3, 2\)": term(design=lambda *_: np.ones((3, 2))),
    r"design of shape \(\d+,\)": term(design=lambda _, rows: rows["elevation"]),
    "not finite on row": term(design=lambda _, rows: np.log(rows[["elevation"]])),
    "KeyError: 'cover'": term(design=lambda _, rows: rows["cover"]),
    "zero on every": term(design=lambda _, rows: 0 * rows[["elevation"]]),
    "depends on the other rows": term(design=lambda _, rows: rows / rows.max()),
    "kernel that is not symmetric and positive": term(
        kernel=lambda _, a, b, __: 1.0 * (abs(a["elevation"] - b["elevation"]) < 1)
    ),
    "slope of it that is not finite": term(
        parameters=SCALE,
        kernel=lambda _, a, b, p: jnp.exp(
            -jnp.sqrt(((a["elevation"] - b["elevation"]) / p["scale"]) ** 2)
        ),
    ),
    "NumPyro distribution": term(Waves, parameters={"scale": 1.0}),
    r"design\(\) or kernel\(\)": term(),
    "must list what it reads": term(Waves, columns="elevation"),
    "called 'nugget'": term(kernel=lambda *_: 1.0, parameters={"nugget": dist.HalfNormal(1)}),
    r"no precision\(\)": term(Waves, parameters=SCALE),
    "NaN or an infinity": with_precision(lambda *_: np.nan * EYE),
    "in place of numpy": term(kernel=lambda _, a, b, __: np.cos(a["elevation"] - b["elevation"])),
    "has is_smooth": term(Waves, precision=lambda *_: np.eye(30)),
    "'height'": term(Waves, columns=["height"]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_term_is_refused_by_name(message):
    with pytest.raises(stb.InputError, match=message) as raised:
        model(terms=[FAULTS[message]])
    assert "'mine'" in str(raised.value)


def test_other_refusals(both):
    for terms in (Waves(), [Waves]):
        with pytest.raises(stb.InputError, match=r"terms=\[MyTerm\(\)\]"):
            model(terms=terms)
    with pytest.raises(stb.InputError, match="mesh cannot go with a kernel"):
        model(terms=own_terms(), mesh=True)
    with pytest.raises(stb.InputError, match=r"'district' failed in design.*KeyError"):
        both.fit().total(frame=LATER.assign(district="elsewhere"))
    with pytest.raises(stb.InputError, match=r"'elevation' \(the term 'habitat'\) is missing"):
        both.fit().total(frame=LATER.assign(elevation=np.nan))


@pytest.mark.parametrize("order", [1, 2])
def test_the_ridge_of_a_random_walk_does_not_matter(order):
    rng, steps = np.random.default_rng(1), np.diff(np.eye(14), order, axis=0)
    table = pd.DataFrame({"t": np.repeat(range(14), 4), "x": np.tile(range(4), 14), "y": 0})
    table["amount"] = 3 * np.sin(table["t"] / 2) + rng.normal(size=56)
    table.loc[::5, "amount"] = np.nan

    def variance(ridge):
        walk = term(
            columns=["t"],
            design=lambda _, rows: np.eye(14)[rows["t"]],
            precision=lambda *_: steps.T @ steps + ridge * np.eye(14),
        )
        return float(
            model("amount ~ t", table, covariance="independent", terms=[walk])
            .fit()
            .params["mine_var"]
        )

    assert 0.02 < variance(1e-7) == pytest.approx(variance(1e-5), rel=0.02)


def test_a_code_in_its_column_is_refused():
    table = TABLE.copy()
    table.loc[table["amount"].isna().idxmax(), "elevation"] = -9999
    slope = term(design=lambda _, rows: rows[["elevation"]])
    with pytest.raises(stb.InputError, match="'elevation' is -9999"):
        model("amount ~ 1", table, terms=[slope], fixed={**SMALL, "mine_var": 1}).fit().total()
