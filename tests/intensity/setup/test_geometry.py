import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import stbayes as stb
from tests.photos import REGION, model, simulate
from tests.surveys import floats, near

PLOTS = simulate()
FLAT = {"knots": (0, 0), "fixed": None}


def with_plots(counts, shapes):
    extra = geopandas.GeoDataFrame({"count": counts}, geometry=shapes)
    return pd.concat([PLOTS, extra], ignore_index=True)


def test_plots_that_tile_the_region_give_the_count():
    tiles = simulate(side=10 / 12)
    tiles = tiles.set_geometry(tiles.rotate(20, (0, 0)).translate(6e5, 7e6))
    census = model(tiles, tiles.union_all().convex_hull, knots=(2, 4), fixed=None)
    for total in (census.fit().total(), census.design_total()):
        assert total["estimate"] == total["lower"] == total["upper"] == tiles["count"].sum()
        assert total["se"] == 0


def test_animals_outside_the_region_stay_out_of_its_total():
    plots = with_plots([40, 8], [shapely.box(10.1, 1, 10.5, 1.4), shapely.box(9.9, 3, 10.3, 3.4)])
    awkward = model(plots, **FLAT)
    facts, total = floats(awkward.geometry), awkward.fit().total(overdispersion="none")
    assert (facts["outside"], facts["straddling"]) == (1, 1)
    assert total["observed"] == pytest.approx(PLOTS["count"].sum() + 2)
    rest = plots["count"].sum() / (146 * 0.16) * (100 - 144 * 0.16 - 0.04)
    assert total["estimate"] - total["observed"] == pytest.approx(rest)
    assert total["process_variance"] == pytest.approx(rest + 8 * 0.25 * 0.75)


def test_a_plot_that_regions_cut_is_shared_between_them():
    census = model(simulate(side=10 / 12), **FLAT).fit()
    halves = census.total(
        [shapely.box(0, 0, 5 + 5 / 12, 10), shapely.box(5 + 5 / 12, 0, 10, 10)], "none"
    )
    cut = simulate(side=10 / 12).query("5 < x < 5.8")["count"].sum()
    assert halves["covariance"].values == pytest.approx(cut / 4 * np.array([[1, -1], [-1, 1]]))


def test_overlapping_area_counts_once():
    doubled = pd.concat([PLOTS, PLOTS[100:]], ignore_index=True)
    with pytest.warns(stb.StbayesWarning, match="repeats"):
        kept = model(doubled, overlap="keep")
    assert kept.geometry["overlapping_pairs"] == 44
    assert kept.geometry["unsampled_area"] == pytest.approx(76.96)
    assert kept.fit().total()["observed"] == doubled["count"].sum()
    assert model(doubled).fit().total()["observed"] == PLOTS["count"].sum()


def test_a_second_copy_of_every_plot_adds_no_precision():
    once, twice = (
        model(pd.concat([PLOTS] * copies, ignore_index=True), **FLAT).fit() for copies in (1, 2)
    )
    for name in ("estimate", "se"):
        assert twice.total()[name] == pytest.approx(float(once.total()[name]), rel=0.01)
    assert twice.coefficients["se"].values == pytest.approx(
        once.coefficients["se"].values, rel=0.01
    )


def test_centres_and_sizes_stand_for_polygons():
    table, expected = pd.DataFrame(PLOTS.drop(columns="geometry")), model(PLOTS).fit().total()
    for sizes in ({"width": 0.4}, {"width": "w", "height": 0.4}, {"area": 0.16}):
        assert floats(model(table.assign(w=0.4), **sizes).fit().total()) == pytest.approx(
            floats(expected)
        )
    assert model(table, radius=0.2).plots["area"].values == pytest.approx(0.04 * np.pi)


@pytest.mark.parametrize("longitude", [-141, 180])
def test_other_coordinate_systems_are_projected(longitude):
    local = f"+proj=laea +lat_0=60 +lon_0={longitude} +x_0=5000 +y_0=5000 +units=km +datum=WGS84"
    plots, boundary = PLOTS.set_crs(local), geopandas.GeoSeries([REGION.segmentize(1)], crs=local)
    expected = model(plots, boundary, **FLAT).fit().total()["estimate"]
    degrees = plots.to_crs(4326)
    for pair in ((degrees, boundary.to_crs(4326)), (degrees, boundary)):
        fit = model(*pair, **FLAT).fit()
        assert fit.total()["estimate"] == near(expected, rel=1e-4)
        assert "equal-area" in fit.notes[0]
    centres = plots.centroid.to_crs(4326).get_coordinates().assign(count=plots["count"])
    fit = model(centres, boundary.to_crs(4326), width=400, crs=4326, **FLAT).fit()
    assert fit.total()["estimate"] == near(expected, rel=1e-4)


def test_knots_are_seeded_and_the_fine_ones_stay_among_the_animals():
    plots = PLOTS.assign(count=PLOTS["count"].where(PLOTS["x"] > 6, 0))
    first, again, other = (model(plots, knots=(3, 8), fixed=None, seed=s).knots for s in (1, 1, 2))
    assert np.array_equal(first[1], again[1]) and not np.array_equal(first[1], other[1])
    assert first[1][:, 0].min() > 6 > first[0][:, 0].min()


def test_a_polygon_that_crosses_itself_is_mended_with_a_warning():
    bow = shapely.Polygon([(0.7, 0.7), (0.9, 0.9), (0.9, 0.7), (0.7, 0.9)])
    with pytest.warns(stb.StbayesWarning, match="row 144, and was mended"):
        assert model(with_plots([0], [bow])).plots["area"][-1] == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("plots", "settings", "message"),
    [
        (with_plots([-1], [REGION]), {}, "'count'.*negative on row 144"),
        (with_plots([0.5], [REGION]), {}, "'count'.*fractional on row 144"),
        (with_plots([np.nan], [REGION]), {}, "'count'.*missing on row 144"),
        (with_plots([1], [shapely.Polygon()]), {}, "empty on row 144"),
        (with_plots([1], [None]), {}, "empty on row 144"),
        (with_plots([1], [shapely.Polygon([(0, 0), (1, 1), (2, 2)])]), {}, "mended, on row 144"),
        (with_plots([1], [shapely.Point(1, 1)]), {}, "not a polygon on row 144"),
        (with_plots([1], [shapely.box(90, 0, 91, 1)]), {}, "row 144 miss the region"),
        (PLOTS, {"boundary": shapely.box(50, 50, 60, 60)}, "miss the region altogether"),
        (PLOTS, {"boundary": "outline.shp"}, "read_table"),
        (PLOTS.drop(columns="geometry"), {}, "width="),
        (PLOTS, {"formula": "count ~ 0"}, "intercept"),
        (PLOTS, {"knots": 15}, "pair"),
        (PLOTS, {"knots": (100, 100), "fixed": None, "published": True}, "too few plots"),
        (PLOTS, {"fixed": {"fine_rnage": 1}}, "Did you mean 'fine_range'"),
        (PLOTS, {"crs": "Mars"}, "crs="),
    ],
)
def test_bad_input(plots, settings, message):
    with pytest.raises(stb.InputError, match=message):
        model(plots, **settings)


def test_nothing_counted():
    with pytest.warns(stb.StbayesWarning, match="Every count is zero"):
        empty = model(PLOTS.assign(count=0))
    total = empty.fit().total()
    assert total["estimate"] == total["lower"] == 0 < total["se"]
    assert total["upper"] == pytest.approx(-np.log(0.05) * 76.96 / 23.04)


def test_two_plots_with_animals():
    with pytest.warns(stb.StbayesWarning, match="Only 2 of the plots"):
        sparse = model(PLOTS.assign(count=[3, 2] + [0] * 142))
    total = sparse.fit().total()
    assert total["estimate"] == pytest.approx(5 / 0.2304)
    assert 5 <= total["lower"] < total["upper"] < 200 and "Only 2" in total.attrs["warning"]


def test_a_few_large_herds_draw_a_warning_from_the_papers_model_alone():
    herds = model(PLOTS.assign(count=[300, 0, 0, 200] * 2 + [0] * 136))
    assert herds.fit().total()["se"] > 0.8 * herds.design_total()["se"]
    with pytest.warns(stb.StbayesWarning, match="far too narrow"):
        herds.with_changes(published=True)


def test_covariates_and_knots_keep_the_plots_coordinates_under_projection():
    plots = PLOTS.set_geometry(PLOTS.affine_transform([1e3, 0, 0, 1e3, 5e5, 66e5])).set_crs(32607)
    boundary = geopandas.GeoSeries([shapely.box(5e5, 66e5, 5.1e5, 66.1e5)], crs=32607)
    settings = {
        "formula": "count ~ east",
        "covariates": lambda x, y: {"east": x - 5e5},
        "knots": (0, 2),
        "fixed": None,
    }
    plain, projected = (model(plots, b, **settings) for b in (boundary, boundary.to_crs(4326)))
    assert projected.fit().total()["estimate"] == near(plain.fit().total()["estimate"], rel=0.01)
    assert shapely.contains_xy(boundary[0], *projected.knots[1].T).all()
    mercator = model(plots.to_crs(3857), boundary.to_crs(3857), **FLAT)
    assert mercator.geometry["region_area"] == pytest.approx(100, rel=2e-3)


def test_slips_in_covariates_and_sizes_are_caught():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(0.05, 10, 0.1), np.arange(0.2, 10, 0.4)))
    raster = pd.DataFrame({"x": x, "y": y, "depth": x})
    settings = {"formula": "count ~ depth", **FLAT}
    with pytest.warns(stb.StbayesWarning, match="own 'depth' disagrees"):
        model(PLOTS.assign(depth=-PLOTS["x"]), covariates=raster, **settings)
    raster.loc[0, "depth"] = 9999
    with pytest.raises(stb.InputError, match="to 9999 over the region"):
        model(PLOTS, covariates=raster, **settings).fit().total()
    with pytest.warns(stb.StbayesWarning, match="more outside the boundary"):
        model(PLOTS.drop(columns="geometry")[:20], width=400, overlap="share", **FLAT)
