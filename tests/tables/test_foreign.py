import datetime
import decimal

import geopandas
import numpy as np
import pandas as pd
import pytest

import stbayes as stb
from stbayes.output.codec import Decoder, Encoder
from stbayes.tables import checks

COLUMNS = {
    "site": list("abcdefgh"),
    "x": [0.0, 1.0, 2.0, 3.0] * 2,
    "y": [0, 0, 0, 0, 1, 1, 1, 1],
    "stratum": ["low", "high"] * 4,
    "count": [3, 9, None, 7, 1, None, 2, 12],
}


@pytest.fixture(params=["polars", "lazy", "arrow", "batch", "arrow_backed"])
def make(request):
    library = pytest.importorskip("polars" if request.param in ("polars", "lazy") else "pyarrow")
    return {
        "polars": lambda columns: library.DataFrame(columns),
        "lazy": lambda columns: library.LazyFrame(columns),
        "arrow": lambda columns: library.table(columns),
        "batch": lambda columns: library.RecordBatch.from_pydict(columns),
        "arrow_backed": lambda columns: library.table(columns).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
    }[request.param]


def test_functions_take_them(make):
    ours, theirs = pd.DataFrame(COLUMNS), make(COLUMNS)
    totals = [stb.design_total(each, "count", strata="stratum") for each in (ours, theirs)]
    assert totals[0].equals(totals[1]) and totals[1]["estimate"] == pytest.approx(
        4 * 2 + 4 * 28 / 3
    )
    model = stb.SpaceTimeModel("count ~ stratum", theirs, x="x", y="y")
    pd.testing.assert_frame_equal(model.arguments["data"], ours)
    counts = make({"site": ["b"], "seen": [2]})
    assert stb.build_frame(theirs, counts, site="site", time=None)["seen"][1] == 2
    assert stb.make_grid(make({"x": [0, 4, 4], "y": [0, 0, 2]}), 1)["area"].sum() == pytest.approx(
        4
    )


def test_types_with_gaps_are_kept_and_saved(make):
    noon = pd.Timestamp("2020-01-01 12:00", tz="Pacific/Auckland")
    values = {
        "day": datetime.date(2020, 1, 2),
        "moment": noon.to_pydatetime(),
        "area": decimal.Decimal("1.25"),
        "burnt": True,
        "code": "1.10",
    }
    table = checks.as_table(make({n: [v, None] for n, v in values.items()}), "data")
    assert [kind.kind for kind in table.dtypes] == ["M", "M", "f", "b", "O"]
    encode = Encoder()
    saved = encode(table, "data")
    for each in (table, Decoder(encode.arrays, {})(saved)):
        assert each.iloc[0].tolist() == [pd.Timestamp("2020-01-02"), noon, 1.25, True, "1.10"]
        assert each.iloc[1].isna().all() and each["moment"][0].hour == 12


def test_polars_levels_and_failing_queries():
    polars = pytest.importorskip("polars")
    levels = polars.Series(["high", None], dtype=polars.Enum(["low", "high"]))
    table = checks.as_table(polars.DataFrame({"a": levels}), "data")
    assert table["a"].cat.codes.tolist() == [1, -1]
    with pytest.raises(stb.InputError, match="Polars query that fails"):
        stb.design_total(polars.LazyFrame(COLUMNS).select("absent"), "count")


def test_geoarrow_keeps_its_geometry():
    pyarrow = pytest.importorskip("pyarrow")
    layer = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy([1], [2]), crs=3338)
    table = checks.as_table(pyarrow.table(layer.to_arrow()), "data", keep_geometry=True)
    assert table.crs == layer.crs and np.array_equal(table.get_coordinates(), [[1, 2]])
