"""Every public name runs with our own settings, whatever the host program's are."""

import inspect

import jax
import numpy as np
import pytest
import xarray as xr

import stbayes as stb


def is_guarded(function):
    while hasattr(function, "__wrapped__"):
        if function.__code__.co_qualname.startswith(("own_settings.", "quiet_arithmetic.")):
            return True
        function = function.__wrapped__
    return False


def test_every_public_function_and_constructor_is_guarded():
    public = {name: getattr(stb, name) for name in stb.__all__}
    calls = {n: each.__init__ if inspect.isclass(each) else each for n, each in public.items()}
    assert not [n for n, each in calls.items() if inspect.isfunction(each) and not is_guarded(each)]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::stbayes.StbayesWarning", "error::RuntimeWarning")
def test_a_strict_host_gets_the_same_total(tmp_path):
    survey = stb.datasets.simulated_survey().query("year == 2025")

    def total(folder):
        fit = stb.SpaceTimeModel("count ~ stratum", survey, x="x", y="y").fit()
        fit.report(tmp_path / folder)
        return fit.total()

    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        np.errstate(all="raise"),
    ):
        strict = total("strict")
    xr.testing.assert_identical(strict, total("plain"))
