import json
import pickle
import subprocess
import sys
from pathlib import Path

import h5netcdf
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import stbayes as stb
from stbayes.output import saving
from stbayes.output.codec import Decoder, Encoder
from tests import photos
from tests.surveys import PRODUCT_SUM, fixed_fit, model, near, simulate

TABLE = simulate()
FORMATS = Path(__file__).parent / "formats"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.nc"


@pytest.fixture
def no_fitting(monkeypatch):
    def forbid():
        for name in (
            "spacetime.estimation.optimum.find_optimum",
            "effects.search.Search.__call__",
            "inference.laplace.approximate",
        ):
            monkeypatch.setattr(f"stbayes.{name}", None)

    return forbid


RESULTS = {
    "strata": lambda: model(TABLE, strata="zone", area="size").fit(),
    "posterior": lambda: model(TABLE).sample("laplace"),
    "counts": lambda: model(
        TABLE.round({"count": 0}), family="poisson", covariance="independent", solver="auto"
    ).fit(),
    "plots": lambda: photos.model(
        photos.simulate().set_crs(3338), crs=3338, knots=(2, 4), fixed=None
    ).fit(),
    "plot posterior": lambda: photos.model(photos.simulate(), resolution=0.5).sample(
        "laplace", draws=200
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_comes_back_whole_without_fitting(path, no_fitting, kind):
    result = RESULTS[kind]()
    result.save(path)
    no_fitting()
    for copy in (stb.load(path), pickle.loads(pickle.dumps(result))):
        xr.testing.assert_identical(copy.total(), result.total())
        xr.testing.assert_identical(copy.predict(level=0.5), result.predict(level=0.5))
        assert copy.summary() == result.summary()


@pytest.mark.long
def test_a_new_process_gives_identical_totals(path):
    fit = fixed_fit(TABLE, "count ~ scale(cover) + zone")
    fit.save(path)
    code = (
        "import stbayes, sys; "
        "print(stbayes.load(sys.argv[1]).total(by='zone')['se'].values.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert json.loads(printed) == fit.total(by="zone")["se"].values.tolist()


@pytest.mark.parametrize("name", ["1-fit", "1-posterior", "1-plots"])
def test_format_1_keeps_opening(name):
    expected = json.loads((FORMATS / "totals.json").read_text())[name]
    totals = stb.load(FORMATS / f"{name}.nc").total()
    # Draws may change with the random number generators of later libraries.
    tolerance = 0.1 * np.ravel(expected["se"]).max() if "posterior" in name else 1e-6
    for variable, values in expected.items():
        assert totals[variable].values == near(values, abs=tolerance)


def test_format_2_keeps_opening():
    fit, expected = (
        stb.load(FORMATS / "2-fit.nc"),
        json.loads((FORMATS / "2-totals.json").read_text()),
    )
    assert (
        fit.model.arguments["surveyed"] == "flown" and fit.model.arguments["variance"] == "~ zone"
    )
    assert any("The frame lies far" in note for note in fit.notes)
    totals = fit.total()
    for variable, values in expected.items():
        assert totals[variable].values == near(values, abs=1e-6)


@pytest.mark.parametrize("suffix", ["nc", "pickle"])
def test_a_format_1_fit_in_degrees_opens_as_it_was_and_says_so(path, suffix):
    old = FORMATS / f"1-degrees.{suffix}"
    fit = stb.load(old) if suffix == "nc" else pickle.loads(old.read_bytes())
    fit.save(path)
    for each in (fit, stb.load(path), pickle.loads(pickle.dumps(fit))):
        totals = each.total(interval="normal")
        assert [totals["estimate"], totals["se"]] == near([426.069431, 12.202517])
        part = each.total(frame=each.model.arguments["data"].iloc[:12], interval="normal")
        assert part["estimate"] == near(80.271285)
        assert "layer into degrees" in each.notes[0] and each.notes[0] in totals.attrs["warning"]


def test_awkward_tables_and_priors_survive(x64):
    table = pd.DataFrame(
        {
            "a/b": pd.Categorical(["z", None], ["z", "é"], ordered=True),
            7: pd.to_datetime(["2020-01-02 03:04", None]).tz_localize("America/Anchorage"),
            "mixed": [1, "x"],
            "flag": [True, False],
            "n": [np.inf, np.nan],
        },
        pd.MultiIndex.from_tuples([("u", 1), ("v", 2)], names=["k", None]),
    )
    priors = [
        stb.priors.pc_range(3, 0.1),
        stb.priors.pc_sd(1, 0.1),
        dist.TruncatedNormal(1, 2, low=0.1),
    ]
    encode = Encoder()
    text = json.dumps(encode([table, priors], ""), allow_nan=False)
    copy, others = Decoder(encode.arrays, {})(json.loads(text))
    pd.testing.assert_frame_equal(copy, table)
    assert [p.log_prob(0.7) for p in others] == [p.log_prob(0.7) for p in priors]


def test_a_users_function_is_asked_for_again(path):
    def mine(distance, reach):
        return jnp.exp(-distance / reach)

    fit = fixed_fit(TABLE, space_corr=mine)
    fit.save(path)
    with pytest.raises(stb.InputError, match=r"load\(path, space_corr=function\)"):
        stb.load(path)
    assert stb.load(path, space_corr=mine).loglik == fit.loglik


def test_an_interrupted_write_leaves_the_old_file(path, monkeypatch):
    fixed_fit(TABLE).save(path)
    before = path.read_bytes()

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(h5netcdf.File, "create_variable", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fixed_fit(TABLE, area="size").save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def assert_never_loads(fit, path, monkeypatch):
    """Even from a file that was written past the check, and with nothing run on the way."""
    with monkeypatch.context() as patch:
        patch.setattr(saving, "check_storable", lambda _: None)
        fit.save(path)
    with pytest.raises(stb.InputError, match="cannot be saved or loaded"):
        stb.load(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "term",
    [
        "I(open('ran', 'w').write('x') + cover)",
        "I(np.save('ran', cover))",
        "I(cover.to_csv('ran'))",
    ],
)
def test_a_stored_formula_cannot_run_code(path, monkeypatch, term):
    monkeypatch.chdir(path.parent)
    fit = fixed_fit(TABLE)
    fit.model.arguments["formula"] = f"count ~ {term}"
    with pytest.raises(stb.InputError, match="cannot be saved"):
        fit.save(path)
    assert_never_loads(fit, path, monkeypatch)


@pytest.mark.parametrize("mark", ["", " # as in format 1", " # as in format 2"])
def test_methods_are_never_loaded_under_any_format_s_rules(path, monkeypatch, mark):
    monkeypatch.chdir(path.parent)
    fit = fixed_fit(TABLE)
    fit.model.arguments["formula"] = f"count ~ I((cover).to_csv('ran')){mark}"
    assert_never_loads(fit, path, monkeypatch)


def test_a_stored_formula_cannot_ask_for_a_vast_integer(path):
    fit = fixed_fit(TABLE)
    fit.model.arguments["formula"] = "count ~ I(cover + 9**9**9)"
    fit.save(path)
    with pytest.raises(stb.InputError, match="finite"):
        stb.load(path)


def test_files_that_cannot_be_opened(path):
    def refuses(message):
        with pytest.raises(stb.InputError, match=message):
            stb.load(path)

    fit = model(TABLE, fixed=PRODUCT_SUM).fit()
    for attribute, value, message in (
        ("stbayes_format", saving.FORMAT + 1, "newer stbayes"),
        ("content", "{}", "checksum"),
    ):
        fit.save(path)
        with h5netcdf.File(path, "a") as file:
            file.attrs[attribute] = value
        refuses(message)
    path.write_bytes(path.read_bytes()[:3000])
    refuses("cut short")
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    refuses("not a saved stbayes result")
    path.write_bytes(pickle.dumps(1))
    refuses("not a saved stbayes result")
