"""The harbor seals of Icy Bay, against the paper and a dense computation with its knots."""

import pandas as pd
import pytest

import stbayes as stb
from tests.surveys import floats


@pytest.fixture(scope="module")
def seals(data_folder):
    return [stb.read_table(data_folder / "seals" / name) for name in ("plots.shp", "outline.shp")]


def test_with_the_authors_knots_and_ranges(seals, data_folder):
    table = pd.read_csv(data_folder / "seals" / "knots.csv")
    settings = {
        "knots": [table.loc[table["scale"] == scale, ["x", "y"]] for scale in ("coarse", "fine")],
        "fixed": {"coarse_range": 4028.2503154, "fine_range": 1843.23606895},
    }
    model = stb.IntensityModel("counts ~ 1", *seals, **settings, overlap="keep")
    fit = model.fit("ml")
    total = fit.total(overdispersion="none")
    assert total["estimate"] == pytest.approx(4023.2, rel=2e-4)
    assert total["se"] == pytest.approx(112.0, rel=1e-3) and total["observed"] == 1002
    expected = {"classic": 278.40237, "regression": 13.931761, "trimmed": 5.949345}
    assert floats(fit.overdispersion(0.5)) == pytest.approx(expected, rel=1e-5)
    assert fit.overdispersion()["trimmed"] == pytest.approx(7.145, rel=1e-3)

    facts = floats(model.geometry)
    assert [facts[name] for name in ("overlapping_pairs", "straddling", "outside")] == [90, 58, 3]
    assert facts["unsampled_area"] == pytest.approx(59439046.11, rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("knots", [(3, 8), (4, 15), (8, 32)])
def test_the_defaults_are_near_the_published_total(seals, knots):
    for seed in range(3):
        fit = stb.IntensityModel("counts ~ 1", *seals, knots=knots, seed=seed).fit()
        assert fit.converged and fit.total()["estimate"] == pytest.approx(4012, rel=0.04)


@pytest.mark.long
def test_resolution_and_units_change_nothing(seals):
    def total(*layers, **settings):
        return floats(stb.IntensityModel("counts ~ 1", *layers, **settings).fit().total())

    in_km = [layer.set_geometry(layer.scale(1e-3, 1e-3, origin=(0, 0))) for layer in seals]
    expected = total(*seals)
    assert total(*seals, resolution=2)["estimate"] == pytest.approx(expected["estimate"], rel=2e-4)
    assert total(*in_km) == pytest.approx(expected, rel=1e-5)
