"""Very many single cells, against the plain equations and the general route."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stbayes.spacetime.prediction import kriging, sites
from tests import plain
from tests.surveys import PRODUCT_SUM, fixed_fit, simulate


@pytest.fixture
def many(monkeypatch):
    """A frame, and the share of its cells that each prediction leaves to the general route."""
    table, shares = simulate(sites=110, times=(0, 1, 3), missing=60), []
    table["count"] = table["count"].where((table["site"] < 16) & (table["t"] < 3))

    def watched(*arguments):
        moments, is_left = sites.of_single_cells(*arguments)
        shares.append(is_left.mean())
        return moments, is_left

    monkeypatch.setattr(kriging, "of_single_cells", watched)
    return table.assign(crew=table["site"] % 3 + 3 * (table["site"] > 80)), shares


def test_against_the_plain_equations(many):
    table, shares = many
    found = fixed_fit(table).predict()
    estimate, spread = plain.totals(table, PRODUCT_SUM, np.eye(len(table)))
    assert_allclose(found["estimate"], estimate)
    assert_allclose(found["se"] ** 2, np.diagonal(spread), atol=1e-9)
    assert 0 < shares[0] < 0.1


@pytest.mark.parametrize("target", ["realised", "expected"])
def test_with_areas_offsets_groups_and_a_varying_spread(many, monkeypatch, target):
    (table, shares), formula = many, "count ~ cover + offset(size) + (1 | crew)"
    fixed = PRODUCT_SUM | {"crew_var": 2.0, "log_sd_cover": 0.3}
    fit = fixed_fit(table, formula, fixed=fixed, area="size", variance="~ cover")
    quick = fit.predict(target=target)
    monkeypatch.setattr(sites, "WORTHWHILE", 10**6)
    assert_allclose(quick.to_dataarray(), fit.predict(target=target).to_dataarray(), atol=1e-9)
    assert shares[0] < 0.2 and shares[-1] == 1


def test_a_nearly_singular_covariance_takes_the_general_route(many):
    table, shares = many
    fixed = PRODUCT_SUM | {"nugget": 0, "space_nugget": 0, "space_range": 30}
    fixed_fit(table, fixed=fixed, space_corr="gaussian").predict()
    assert shares == [1]
