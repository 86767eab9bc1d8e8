"""Every count is matched to a frame, or is plainly outside it, or else there is an error."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import stbayes as stb
from tests.survey.slips.cases import model, survey

YEARS = survey((2020, 2021, 2022))
CELLS = YEARS[["x", "y", "year"]]
SUMS = YEARS.groupby("year")["count"].sum().to_numpy()
SEEN = YEARS["count"].notna().sum()
ALL_LOST = f"lose {SEEN} of the {SEEN} counts"
RNG = np.random.default_rng(0)
SCATTERED = pd.DataFrame(RNG.uniform(0, 100, (150, 2)), columns=["x", "y"])
SCATTERED["count"] = np.where(RNG.random(150) < 0.4, RNG.poisson(5, 150), np.nan)


@pytest.fixture(scope="module")
def fit():
    return model(YEARS).fit()


def dated(table, day="11-15", zone=None):
    return table.assign(
        year=pd.to_datetime(table["year"].astype(str) + f"-{day}").dt.tz_localize(zone)
    )


def keeps(fit, frame, sums=SUMS):
    return (fit.total(frame=frame)["observed"].values == sums).all()


@pytest.mark.parametrize("ours", [None, "America/Anchorage", "Pacific/Auckland"])
def test_dates_in_another_zone_or_at_another_hour(ours):
    fit = model(dated(YEARS, zone=ours)).fit()
    for zone in (None, "UTC", "America/Anchorage"):
        assert keeps(fit, dated(CELLS, zone=zone)) and keeps(fit, dated(CELLS, "11-15 14:30", zone))
    if ours:
        in_utc = dated(CELLS, zone=ours)["year"].dt.tz_convert("UTC")
        assert keeps(fit, CELLS.assign(year=in_utc))
        assert keeps(fit, CELLS.assign(year=in_utc.dt.tz_localize(None)))


def test_hours_without_their_zone_are_local():
    hours = YEARS.assign(year=pd.Timestamp("2020-06-01") + pd.to_timedelta(YEARS.year - 2020, "h"))
    fit = model(hours.assign(year=hours["year"].dt.tz_localize("Europe/London"))).fit()
    assert keeps(fit, hours.drop(columns="count"))


def test_dates_on_another_day():
    fit = model(dated(YEARS)).fit()
    for day in ("11-14", "11-01", "01-01", "07-01"):
        with pytest.raises(stb.InputError, match=f"{ALL_LOST}.*2020-{day} for 2020-11-15"):
            fit.total(frame=dated(CELLS, day))
    with pytest.raises(stb.InputError, match="2021-11-01 for 2021-11-15"):
        fit.total(frame=dated(CELLS.query("year == 2021"), "11-01"))
    # Each of the error's cures, and a forecast.
    assert keeps(fit, CELLS.query("year == 2020")[["x", "y"]])
    both = pd.concat([dated(CELLS, "07-01"), dated(CELLS)], ignore_index=True)
    assert fit.total([], frame=both)["observed"] == SUMS.sum()
    assert not fit.total(frame=dated(CELLS, "07-01"), target="expected")["observed"].any()
    assert keeps(fit, dated(CELLS.query("year == 2022").assign(year=2023), "03-01"), 0)


def test_years_of_other_types(fit):
    for kind in ("float32", "Int64", "category", object):
        assert keeps(fit, CELLS.astype({"year": kind}))
    with pytest.raises(stb.InputError, match=f"{ALL_LOST}.*2020.5 for 2020"):
        fit.total(frame=CELLS.assign(year=CELLS["year"] + 0.5))
    for years in (CELLS["year"] - 2000, CELLS["year"] * 10):
        with pytest.raises(stb.InputError, match=r"so far from the surveys.*check 'times'"):
            fit.total(frame=CELLS.assign(year=years))
    assert keeps(fit, CELLS.assign(year=CELLS["year"] + 3), 0)
    autumns = YEARS.assign(year=YEARS["year"] + 0.87)
    assert keeps(model(autumns).fit(), autumns[["x", "y", "year"]].astype("float32"))


def test_rounded_coordinates_keep_their_counts():
    table = YEARS.assign(x=YEARS["x"] * 1000 + 1 / 3, y=YEARS["y"] * 1000 + 1 / 7)
    fit, cells = model(table).fit(), table[["x", "y", "year"]]
    for frame in (cells.astype("float32"), cells.round(), cells.assign(x=cells["x"] + 40)):
        assert fit.total(frame=frame)["estimate"].values == pytest.approx(fit.total()["estimate"])
    one = table.dropna().head(1)
    assert keeps(fit, one[["x", "y", "year"]].round(), one["count"].item())
    assert fit.predict(one.astype("float32"))["se"] == 0


@pytest.mark.parametrize("shift", [(0.3, 0), (1, 0), (1, 1), (-1, -1)])
@pytest.mark.parametrize("table", [YEARS, YEARS.dropna()], ids=["all sites", "flown sites"])
def test_a_shifted_grid(table, shift):
    frame = CELLS.assign(x=CELLS["x"] + shift[0], y=CELLS["y"] + shift[1])
    with pytest.raises(stb.InputError, match=f"{ALL_LOST}.*rounded or shifted"):
        model(table).fit().total(frame=frame)


def test_a_shifted_grid_with_areas_holds_the_plots():
    fit = model(YEARS.assign(km2=4.0), area="km2").fit()
    totals = fit.total(frame=CELLS.assign(x=CELLS["x"] + 0.5, km2=4.0))
    xr.testing.assert_allclose(totals[["estimate", "se"]], fit.total()[["estimate", "se"]])
    assert totals["surveyed"].sum() == SEEN
    finer = stb.make_grid(shapely.box(399, 4999, 429, 5029), 1, area="km2")
    with pytest.raises(stb.InputError, match=f"{ALL_LOST}.*larger than that of the frame's cells"):
        fit.total(frame=finer)


def test_one_site_moved(fit):
    row = YEARS["count"].first_valid_index()
    frame = CELLS.assign(x=CELLS["x"] + 0.4 * (CELLS.index == row))
    with pytest.raises(stb.InputError, match=f"lose 1 of .* row {row}\\..*on its row {row}:"):
        fit.total(frame=frame)
    assert fit.total([], frame.index != row, frame)["observed"] == SUMS.sum() - YEARS["count"][row]


def test_scattered_sites():
    fit, cells = model(SCATTERED).fit(), SCATTERED[["x", "y"]]
    assert keeps(fit, cells.round(2), SCATTERED["count"].sum())
    with pytest.raises(stb.InputError, match="rounded or shifted"):
        fit.total(frame=cells.round().drop_duplicates())
    for size in (1, 5, 150, 2000):
        new = pd.DataFrame(
            np.random.default_rng(size).uniform(0, 100, (size, 2)), columns=["x", "y"]
        )
        assert keeps(fit, new, 0)


@pytest.mark.parametrize("part", ["x < 410", "x == 404", "y == 5004", "x == 404 and y == 5004"])
def test_a_part_of_the_region_and_land_beyond_it(fit, part):
    sums = YEARS.query(part).groupby("year")["count"].sum().to_numpy()
    beyond = CELLS.query("x < 404").assign(x=lambda cells: cells["x"] - 4)
    assert keeps(fit, CELLS.query(part), sums)
    assert keeps(fit, pd.concat([CELLS.query(part), beyond]), sums)


@pytest.mark.filterwarnings("ignore:.*projected to an equal-area")
def test_the_surveys_own_polygons_in_degrees():
    table = YEARS.query("year == 2020")
    x, y = 1000 * table["x"], 1000 * table["y"]
    shapes = shapely.box(x - 1000, y - 1000, x + 1000, y + 1000)
    sites = geopandas.GeoDataFrame(table[["count"]], geometry=shapes, crs=32606)
    for ours, theirs in ((32606, 4326), (4326, 32606), (4326, 4326)):
        fit = model(sites.to_crs(ours), x=None, y=None).fit()
        found = fit.total(frame=sites.to_crs(theirs)[["geometry"]][::-1])
        assert found["observed"] == SUMS[0]
        assert found["estimate"] == pytest.approx(fit.total()["estimate"].item())


def test_repeated_units_listed_once():
    twice = pd.concat([YEARS, YEARS.dropna().iloc[:10]], ignore_index=True)
    fit = model(twice, repeats="units").fit()
    with pytest.raises(stb.InputError, match=f"lose 20 of the {SEEN + 10} counts.*has 2 units"):
        fit.total(frame=CELLS)
    assert fit.total([], frame=twice[["x", "y", "year"]])["observed"] == twice["count"].sum()


def test_a_count_is_not_added_for_each_unit_at_its_place():
    frame = pd.concat([CELLS, CELLS[YEARS["count"].notna()].head(3)], ignore_index=True)
    with pytest.raises(stb.InputError, match="add 3 of the counts more than once"):
        model(YEARS, repeats="units").fit().total(frame=frame)


def test_a_visited_plot_counts_for_its_own_area():
    plots = YEARS.dropna().assign(km2=1.0)
    fixed = {"nugget": 25.0, "visit_var": 1.0}
    fit = model(
        pd.concat([plots] * 2, ignore_index=True), area="km2", repeats="visits", fixed=fixed
    )
    totals = fit.fit().total([], frame=CELLS.assign(km2=4.0))
    assert totals["observed"] == pytest.approx(SUMS.sum())
    assert totals["estimate"] == pytest.approx(4 * len(CELLS) * plots["count"].mean(), rel=1e-3)


def in_seasons(table, seasons=("spring", "autumn")):
    return pd.concat([table.assign(season=each) for each in seasons], ignore_index=True)


def test_each_season_keeps_its_own_counts():
    table = in_seasons(YEARS)
    table["count"] *= 1 + (table["season"] == "autumn")
    fit, by = model(table, "count ~ season", repeats="units").fit(), ["year", "season"]
    totals = fit.total(by, frame=in_seasons(CELLS, ("autumn", "spring")))
    assert (totals["observed"].values == SUMS[:, None] * [2, 1]).all()
    once = model(YEARS, repeats="units").fit().total(by, frame=in_seasons(CELLS))
    assert (once["observed"].values == SUMS[:, None]).all()


TOWS = pd.DataFrame(RNG.uniform(0, 100, (600, 2)), columns=["x", "y"])
TOWS = TOWS.assign(swept=0.01, count=RNG.poisson(10, 600))


@pytest.fixture(scope="module")
def trawl():
    return model(TOWS, area="swept", repeats="units").fit()


def tiling(kind, degrees=0):
    """Polygons that cover the tows and more, as a frame of their centres and areas."""
    i, j = np.mgrid[-20:21, -20:21].reshape(2, -1)
    steps = {"square": (5, 5j), "oblong": (4, 10j), "hexagon": (6, 6 * np.exp(1j * np.pi / 3))}
    centres, turn = i * steps[kind][0] + j * steps[kind][1], np.exp(1j * np.radians(degrees))
    frame, shapes = voronoi(centres, abs(centres) < 78)

    def moved(points):
        points = points @ [1, 1j] * turn + 50 + 50j
        return np.column_stack([points.real, points.imag])

    frame[["x", "y"]] = moved(frame[["x", "y"]].to_numpy())
    return frame, shapely.transform(shapes, moved)


def voronoi(centres, kept):
    points = shapely.points(centres.real, centres.imag)
    shapes = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points)))
    shapes = shapes[shapely.STRtree(shapes).query(points[kept], "intersects")[1]]
    frame = pd.DataFrame({"x": centres.real[kept], "y": centres.imag[kept]})
    return frame.assign(swept=shapely.area(shapes)), shapes


def caught(shapes):
    return TOWS["count"][
        shapely.contains_xy(shapely.union_all(shapely.buffer(shapes, 1e-9)), TOWS.x, TOWS.y)
    ].sum()


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "degrees"),
    [("square", 0), ("square", 30), ("square", 45), ("oblong", 0), ("oblong", 20), ("hexagon", 10)],
)
def test_any_part_of_a_grid_holds_the_tows_in_it(trawl, kind, degrees):
    grid, shapes = tiling(kind, degrees)
    turned = (grid["x"] - 50 + 1j * (grid["y"] - 50)) * np.exp(-1j * np.radians(degrees))
    along, across = turned.to_numpy().real, turned.to_numpy().imag
    parts = [grid["x"] > -99, grid["x"] < 40, abs(across) < 1, (abs(across) < 1) & (abs(along) < 7)]
    if kind == "square":
        parts += [abs(along) < 1, abs(along - across) < 1, grid.index % 7 == 0, grid.index % 2 == 0]
    if (kind, degrees) == ("square", 0):
        parts += [grid.index == ((grid.x - TOWS.x[0]) ** 2 + (grid.y - TOWS.y[0]) ** 2).idxmin()]
    for part in map(np.asarray, parts):
        alone, weighted = trawl.total(frame=grid[part]), trawl.total(weights=part, frame=grid)
        assert alone["observed"] == caught(shapes[part])
        names = ["observed", "estimate", "se", "surveyed"]
        xr.testing.assert_allclose(alone[names], weighted[names])


def test_cut_cells_hold_the_tows_in_them(trawl):
    grid = stb.make_grid(shapely.box(0, 0, 100, 100), 7)
    grid = grid.rename(columns={"area": "swept"})
    assert trawl.total(frame=grid)["observed"] == TOWS["count"].sum()
    last = trawl.total(weights=grid["x"] > 98, frame=grid)
    assert last["observed"] == TOWS.query("x > 98")["count"].sum()


def test_a_coarse_grid_of_mostly_cut_cells():
    for seed in (0, 5):
        region = shapely.MultiPoint(np.random.default_rng(seed).uniform(0, 100, (7, 2))).convex_hull
        tows = TOWS[shapely.contains_xy(region, TOWS["x"], TOWS["y"])]
        fit = model(tows, area="swept", repeats="units").fit()
        assert keeps(fit, stb.make_grid(region, 15, area="swept"), tows["count"].sum())


def test_cells_in_metres_with_areas_in_km2():
    fit = model(TOWS.assign(x=1000 * TOWS.x, y=1000 * TOWS.y), area="swept", repeats="units").fit()
    grid = stb.make_grid(shapely.box(0, 0, 1e5, 1e5), 1e4, area="swept").assign(swept=100.0)
    assert keeps(fit, grid[:2], TOWS.query("x < 20 and y < 10")["count"].sum())
    with pytest.raises(stb.InputError, match="may or may not lie"):
        fit.total(frame=grid[:1])


@pytest.mark.filterwarnings("ignore:.*projected to an equal-area")
def test_cells_of_whole_degrees():
    tows = TOWS.assign(lon=TOWS["x"] / 10 - 160, lat=TOWS["y"] / 20 + 55).drop(columns=["x", "y"])
    fit = model(tows, x="lon", y="lat", area="swept", repeats="units").fit()
    lon, lat = np.mgrid[-159.5:-150, 55.5:60].reshape(2, -1)
    grid = pd.DataFrame({"lon": lon, "lat": lat, "swept": 111.2**2 * np.cos(np.radians(lat))})
    for part in ("lon < 0", "lon < -157", "57 < lat < 58", "lon < -159"):
        assert keeps(fit, grid.query(part), tows.query(part)["count"].sum())


def test_irregular_cells(trawl):
    centres = np.random.default_rng(1).uniform(-60, 160, (1500, 2)) @ [1, 1j]
    cells, shapes = voronoi(centres, abs(centres - 50 - 50j) < 80)
    assert trawl.total(frame=cells)["observed"] == TOWS["count"].sum()
    west = (cells["x"] < 50).to_numpy()
    with pytest.raises(stb.InputError, match=r"may or may not lie.*polygons"):
        trawl.total(frame=cells[west])
    layer = geopandas.GeoDataFrame(cells, geometry=shapes)
    assert trawl.total(frame=layer[west])["observed"] == caught(shapes[west])


def test_sites_as_points_and_then_as_polygons():
    centres = np.random.default_rng(1).uniform(-60, 160, (600, 2)) @ [1, 1j]
    cells, shapes = voronoi(centres, abs(centres - 50 - 50j) < 50)
    table = cells.assign(count=np.resize([3, np.nan, 5], len(cells)))
    sites = geopandas.GeoDataFrame(table, geometry=shapely.points(cells[["x", "y"]]))
    frame = geopandas.GeoDataFrame(cells[["swept"]], geometry=shapes)
    with pytest.raises(stb.InputError, match="within the frame's polygons"):
        model(sites, x=None, y=None).fit().total(frame=frame)
    fit = model(sites, x=None, y=None, area="swept").fit()
    assert fit.total(frame=frame)["observed"] == pytest.approx(table["count"].sum())
    assert fit.total(frame=frame)["estimate"] == pytest.approx(fit.total()["estimate"].item())


def test_a_cell_holds_a_tow_at_its_centre_and_the_others_too():
    tows = TOWS.copy()
    tows.loc[0, ["x", "y"]] = 50, 50
    grid = stb.make_grid(shapely.box(0, 0, 100, 100), 20, area="swept")
    totals = model(tows, area="swept", repeats="units").fit().total(frame=grid)
    assert totals["observed"] == tows["count"].sum() and totals["surveyed"] == 600
    assert totals["estimate"] == pytest.approx(1e6 * tows["count"].mean())


def test_tows_go_to_the_cells_of_their_season():
    tows = TOWS.assign(season=np.resize(["spring", "autumn"], 600))
    fit = model(tows, "count ~ season", area="swept", repeats="units").fit()
    totals = fit.total("season", frame=in_seasons(tiling("square")[0]))
    assert (totals["observed"].values == tows.groupby("season")["count"].sum().to_numpy()).all()


def test_one_number_as_every_weight(fit):
    for frame in (None, CELLS, CELLS.query("year == 2020")[["x", "y"]], CELLS[["x", "y"]][:1]):
        found, plain = fit.total(weights=4, frame=frame), fit.total(frame=frame)
        assert found["estimate"].values == pytest.approx(4 * plain["estimate"].values)
    with pytest.raises(stb.InputError, match="finite number"):
        fit.total(weights=np.nan)


@pytest.mark.filterwarnings("ignore:.*projected to an equal-area")
@pytest.mark.parametrize("names", [("x", "y"), ("longitude", "latitude")])
def test_coordinates_under_other_names(names):
    table = YEARS.assign(x=YEARS["x"] / 20, y=YEARS["y"] / 100)
    fit = model(table.rename(columns=dict(zip("xy", names, strict=True))), x=names[0], y=names[1])
    frame = table.query("year == 2020")[["x", "y"]].set_axis(["Lon", "Lat"], axis=1)
    cure = {"Lon": names[0], "Lat": names[1]}
    with pytest.raises(stb.InputError, match=f"rename\\(columns={cure}\\)"):
        (fit := fit.fit()).total(frame=frame)
    assert keeps(fit, frame.rename(columns=cure))


@pytest.mark.filterwarnings("ignore:.*(projected to an equal-area|mesh's edges|frame's coord)")
def test_a_cell_off_the_mesh_is_named_as_the_user_gave_it():
    table = YEARS.assign(lon=YEARS["x"] / 20, lat=YEARS["y"] / 100).drop(columns=["x", "y"])
    fixed = {"space_var": 1, "space_range": 50, "interaction_var": 1, "time_range": 1, "nugget": 1}
    settings = {"x": "lon", "y": "lat", "covariance": "two_field", "mesh": True, "fixed": fixed}
    spec = model(table, **settings).spec
    cells, far = table[["lon", "lat"]][:100], pd.DataFrame({"lon": [25.5], "lat": [50.25]})
    for ignore, row in ((True, "row 100"), (False, "row position 100")):
        frame = spec.locate(pd.concat([cells, far], ignore_index=ignore), "frame")
        with pytest.raises(
            stb.InputError, match=f"reach {row}. The first is at lon 25.5, lat 50.25"
        ):
            spec.structure.cells_of(frame, np.arange(303))


def test_rows_of_a_repeated_frame_are_named_once():
    fit = model(YEARS, "count ~ depth").fit()
    cells = YEARS.query("year == 2020")[["x", "y", "depth"]].assign(x=lambda t: t["x"] - 30)[-30:]
    cells = cells.assign(depth=cells["depth"].mask(cells.index == 200))
    for frame, row in ((cells, "row 200"), (cells.set_axis([0] * 30), "row position 5")):
        with pytest.raises(stb.InputError, match=f"on {row}, which"):
            fit.total(frame=frame)


def test_a_map_for_each_time(fit):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    axes = fit.plot_map(time=[2020, 2022])
    marks = [ax.collections[0] for ax in axes]
    assert [ax.get_title()[:9] for ax in axes] == ["year 2020", "year 2022"]
    assert marks[0].get_clim() == marks[1].get_clim()
    assert [each.get_array().sum() for each in marks] == pytest.approx(fit.total()["estimate"][::2])
    with pytest.raises(stb.InputError, match="no year 2019"):
        fit.plot_map(time=(2020, 2019))
    plt.close("all")
