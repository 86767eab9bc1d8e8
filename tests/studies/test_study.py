import contextlib
import functools
import os
import sqlite3

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stbayes as stb
from stbayes.errors import ConvergenceWarning, warn
from stbayes.studies.fingerprint import fingerprint
from tests import chance
from tests.surveys import PRODUCT_SUM, fixed_fit, simulate


def toy(fails_above=np.inf, on_replicate=lambda value: None):
    """Inner functions travel to workers by value, since those cannot import this module."""

    def scenario(rng):
        return rng.normal(size=4), 0.0

    def mean(data):
        on_replicate(data[0])
        if data[0] > fails_above:
            raise ValueError("too high")
        return {"estimate": data.mean(), "lower": data.mean() - 0.5, "upper": data.mean() + 0.5}

    return scenario, {"mean": mean}


DATA = np.array([np.random.default_rng([0, number]).normal(size=4) for number in range(40)])
EXPECTED = stb.run_study(*toy(), 40, workers=1)


def test_the_figures_and_their_monte_carlo_errors():
    with pytest.warns(stb.StbayesWarning, match="of 40 estimates failed.*ValueError: too high"):
        found = stb.run_study(*toy(fails_above=1), 40, workers=1).sel(estimator="mean")
    failed = DATA[:, 0] > 1
    errors = DATA[~failed].mean(axis=1)
    for name, values in (
        ("bias", errors),
        ("coverage", abs(errors) < 0.5),
        ("failure_rate", failed),
    ):
        assert found[name] == pytest.approx(values.mean())
        assert found[f"{name}_se"] == pytest.approx(values.std(ddof=1) / len(values) ** 0.5)
    rmspe = np.mean(errors**2) ** 0.5
    assert found["rmspe"] == pytest.approx(rmspe) and found["length"] == pytest.approx(1)
    assert found["rmspe_se"] == pytest.approx(
        (errors**2).std(ddof=1) / len(errors) ** 0.5 / 2 / rmspe
    )
    assert (found["failure"].values != "").tolist() == failed.tolist()


def test_no_convergence_and_nan_are_failures():
    def stuck(_):
        warn("did not converge", ConvergenceWarning)
        return {"estimate": 0, "lower": 0, "upper": 0}

    estimators = {"stuck": stuck, "nan": lambda _: {"estimate": 0, "lower": np.nan, "upper": 0}}
    with pytest.warns(stb.StbayesWarning, match="4 of 4"):
        assert (stb.run_study(toy()[0], estimators, 2, workers=1)["failure_rate"] == 1).all()


def tripwire(folder, act, once=True):
    """The toy study, which notes each run in a folder and acts on replicate 7."""
    doomed = DATA[7, 0]

    def on_replicate(value):
        with open(folder / "runs", "a") as file:
            file.write("x")
        if value == doomed and not (once and (folder / "tripped").exists()):
            (folder / "tripped").touch()
            act()

    return toy(on_replicate=on_replicate)


def test_it_resumes_and_extends_with_nothing_run_twice(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    run = functools.partial(stb.run_study, workers=1, path=tmp_path / "study")
    with pytest.raises(KeyboardInterrupt):
        run(*tripwire(tmp_path, interrupt), 20)
    run(*tripwire(tmp_path, interrupt), 20)
    xr.testing.assert_identical(run(*tripwire(tmp_path, interrupt), 40), EXPECTED)
    assert len((tmp_path / "runs").read_text()) == 41


def test_other_settings_are_refused(tmp_path):
    run = functools.partial(stb.run_study, replicates=2, workers=1, path=tmp_path / "study")
    run(*toy())
    with pytest.raises(stb.InputError, match="differs in the seed"):
        run(*toy(), seed=1)
    with pytest.raises(stb.InputError, match="differs in the estimators"):
        run(*toy(fails_above=9))
    with pytest.raises(stb.InputError, match="differs in the scenario"):
        run(lambda rng: (rng.normal(size=5), 0.0), toy()[1])
    with contextlib.closing(sqlite3.connect(tmp_path / "other")) as other:
        other.execute("CREATE TABLE mine (a)")
    with pytest.raises(stb.InputError, match="not a study"):
        run(*toy(), path=tmp_path / "other")


@pytest.mark.slow
def test_local_processes_outlive_a_lost_worker(tmp_path):
    found = stb.run_study(*tripwire(tmp_path, lambda: os._exit(1)), 40, workers=2)
    xr.testing.assert_identical(found, EXPECTED)
    assert (tmp_path / "tripped").exists()


@pytest.mark.long
def test_a_replicate_that_always_kills_its_worker_is_a_failure(tmp_path):
    with pytest.warns(stb.StbayesWarning, match="1 of 9 estimates failed.*worker died"):
        stb.run_study(*tripwire(tmp_path, lambda: os._exit(1), once=False), 9, workers=2)


@pytest.mark.slow
def test_a_cluster_outlives_a_lost_worker(tmp_path):
    from distributed import LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster:
        study = tripwire(tmp_path, lambda: os._exit(1))
        found = stb.run_study(*study, 40, client=cluster.scheduler_address)
    xr.testing.assert_identical(found, EXPECTED)
    assert (tmp_path / "tripped").exists()


@pytest.mark.slow
def test_kriging_with_known_parameters_has_its_stated_error(tmp_path):
    fit = fixed_fit(simulate())
    estimators = {"known": lambda data: fixed_fit(data).total(interval="normal")}
    study = (stb.scenario_from(fit), estimators)
    found = stb.run_study(*study, 120, workers=1, path=tmp_path / "study").sel(estimator="known")
    found, stated = found.drop_sel(t=4), fit.total().drop_sel(t=4, t_other=4)  # a census
    errors = found["error"].transpose("replicate", "t")
    chance.assert_gaussian(errors, 0, stated["covariance"].values)
    assert found["rmspe"].values == pytest.approx(np.mean(errors.values**2, axis=0) ** 0.5)
    is_covered = abs(errors) < stats.norm.ppf(0.95) * stated["se"]
    assert found["coverage"].values == pytest.approx(is_covered.mean("replicate").values)
    other = stb.scenario_from(fixed_fit(simulate(), fixed={**PRODUCT_SUM, "nugget": 1}))
    with pytest.raises(stb.InputError, match="differs in the scenario"):
        stb.run_study(other, study[1], 120, workers=1, path=tmp_path / "study")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "setting", "estimator", "rmspe", "level", "worth"),
    [
        ("higham", "all-dev 250 normal", "space-time", 11.38, 0.9, 25),
        ("dumelle", "VC2", "product_sum reml", 3.02, 0.95, 800),
        ("verhoef-jansen", "experiment 2", "3 + 8", 66.3, 0.9, 20),
    ],
)
def test_a_small_run_of_each_published_study(name, setting, estimator, rmspe, level, worth):
    """The errors of 25 replicates are `worth` so many independent Gaussian ones."""
    scenarios, estimators = stb.published_study(name)
    found = stb.run_study(scenarios[setting], {"one": estimators[estimator]}, 25, workers=1)
    first = stb.as_table(found).iloc[0]
    low, high = stats.chi2.interval(1 - chance.RARE, worth)
    assert low < worth * (first["rmspe"] / rmspe) ** 2 < high
    assert first["coverage"] >= stats.binom.ppf(chance.RARE, worth, level - 0.02) / worth
    # The intervals' lengths tell of the same spread, with far less noise than the errors have.
    assert first["length"] == pytest.approx(2 * stats.norm.ppf(0.5 + level / 2) * rmspe, rel=0.15)


def test_one_bad_survey_does_not_stop_a_batch(tmp_path):
    table = simulate()
    surveys = {"north": table, "broken": table.assign(count="12?"), "south": table[table["t"] < 8]}
    run = functools.partial(stb.fit_surveys, workers=1, path=tmp_path / "batch")

    def estimator(data):
        return fixed_fit(data).total()

    with pytest.warns(stb.StbayesWarning, match="failure for 'broken'.*must hold numbers"):
        found = run(surveys, estimator)
    assert found["se"].sel(survey="north").values.tolist() == estimator(table)["se"].values.tolist()
    assert found["estimate"].isnull().sum("t").values.tolist() == [0, 6, 1]
    assert not run({**surveys, "broken": table}, estimator)["failure"].any()


def test_a_fingerprint_follows_classes_and_wrapped_functions():
    def made(level):
        class Settings:
            shift = level

        return lambda: Settings.shift, functools.cache(lambda: level)

    first, again, other = (list(map(fingerprint, made(level))) for level in (0, 0, 1))
    assert first == again and first[0] != other[0] and first[1] != other[1]
    assert fingerprint(np.log) != fingerprint(np.log1p)


def test_settings_and_times_keep_their_labels():
    days = np.array(["2020-01-01", "2020-02-01"], dtype="M8[ns]")
    zeros = xr.DataArray([0.0, 0.0], {"day": days})
    estimators = {"exact": lambda _: dict.fromkeys(["estimate", "lower", "upper"], zeros)}
    found = stb.run_study({(1, "a"): lambda _: (None, zeros)}, estimators, 2, workers=1)
    assert found["setting"].item() == (1, "a") and (found["day"] == days).all()


def test_a_fit_s_later_warnings_do_not_stop_a_study_resuming(table, tmp_path):
    path, fit = tmp_path / "study.sqlite", fixed_fit(table)
    estimators = {"design": lambda data: stb.design_total(data, "count", time="t")}
    first = stb.run_study(stb.scenario_from(fit), estimators, 2, workers=1, path=path)
    fit.raised.append("A later warning is no other setting.")
    assert stb.run_study(stb.scenario_from(fit), estimators, 2, workers=1, path=path).equals(first)
