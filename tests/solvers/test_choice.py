import jax
import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from stbayes import runtime
from stbayes.solvers.dense import DenseSolver
from stbayes.solvers.diagonal import DiagonalSolver
from tests.surveys import model


def panel(sites, times, surveyed):
    rng = np.random.default_rng(0)
    site, time = np.divmod(rng.choice(sites * times, surveyed, replace=False), times)
    xy = rng.uniform(size=(sites, 2))[site]
    return pd.DataFrame(
        {"x": xy[:, 0], "y": xy[:, 1], "t": time, "count": rng.normal(size=surveyed)}
    )


def chosen(table, **settings):
    return model(table, "count ~ 1", **{"solver": "auto", **settings}).spec.strata[None].solver.name


@pytest.mark.parametrize(
    ("shape", "solver"),
    [((380, 7, 487), "dense"), ((123, 121, 14858), "grid"), ((50, 2000, 60000), "filter")],
)
def test_auto_suits_the_shape_of_the_survey(shape, solver):
    assert chosen(panel(*shape)) == solver


def test_independent_errors_need_no_matrix():
    assert chosen(panel(5000, 5000, 100_000), covariance="independent") == "diagonal"


def test_auto_passes_over_a_solver_that_does_not_suit():
    assert chosen(panel(20, 300, 3000), time_corr="gaussian") == "dense"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "filter", "time_corr": "gaussian"}, "needs time_corr 'exponential' or 'ar1'"),
        ({"solver": "grid", "time": None}, "needs a model with times"),
        ({"solver": "filter", "time": None}, "needs a model with times"),
        ({"solver": "grd"}, "Did you mean 'grid'"),
    ],
)
def test_a_named_solver_that_does_not_suit_is_refused(settings, message):
    with pytest.raises(stb.InputError, match=message):
        chosen(panel(30, 1, 30) if "time" in settings else panel(10, 5, 40), **settings)


def test_too_large_is_refused_with_the_memory_and_a_way_out(monkeypatch):
    monkeypatch.setattr(runtime, "available_memory", lambda: 4 * 10**9)
    with pytest.raises(
        stb.InputError, match=r"dense [\d,.]+ GB; 4.0 GB is available. Use solver='filter'"
    ):
        chosen(panel(50, 2000, 60000), solver="dense")
    with pytest.raises(stb.InputError, match=r"too large.*dense.*grid.*filter.*strata="):
        chosen(panel(100_000, 50_000, 200_000))
    with pytest.raises(stb.InputError, match="time_corr='exponential'"):
        chosen(panel(50, 2000, 60000), time_corr="gaussian")


def test_jit_can_tell_the_dense_solver_from_the_diagonal_one():
    assert jax.tree.structure(DenseSolver(1, 2)) != jax.tree.structure(DiagonalSolver(1, 2))
