import numpy as np
import pytest

from stbayes.inference.diagnostics import problems


@pytest.mark.parametrize("chains", [1, 4])
def test_a_drift_is_found_in_any_number_of_chains(chains):
    draws = np.random.default_rng(0).normal(size=(chains, 2001))
    drifting, diverging = draws + np.linspace(0, 3, 2001), np.zeros(draws.shape, bool)
    assert not list(problems({"nugget": draws}, diverging))
    disagreement, shortage = problems({"nugget": drifting}, diverging)
    assert "R-hat is above" in disagreement and "effective sample size is below" in shortage
