import geopandas
import pandas as pd
import pytest

import stbayes as stb

pytestmark = pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])


@pytest.fixture
def through(tmp_path, suffix):
    def through(values, **options):
        points = geopandas.points_from_xy([1, 2, 3], [4, 5, 6], crs=4326)
        layer = geopandas.GeoDataFrame({"field": values}, geometry=points)
        layer.to_file(path := tmp_path / f"a.{suffix}")
        found = stb.read_table(path, **options)["field"]
        return found.astype(object).where(found.notna(), None).tolist()

    return through


def test_text_stays_text(through):
    for codes in (["1.1", "1.10", "2"], ["1", "2", None], ["007", "1e3", "1,234"]):
        assert through(codes) == codes
    assert through(["1.1", "1.10", "NA"]) == ["1.1", "1.10", None]
    assert through(["1.1", "1.10", "2"], decimal=".") == ["1.1", "1.10", "2"]


def test_numbers_kept_as_text(through):
    assert through(["3", "NA", "0"]) == [3, None, 0]
    assert through(["3", "ND", "0"], missing="ND") == [3, None, 0]
    assert through(["3", "1,5", None], decimal=",") == [3, 1.5, None]


def test_a_gap_does_not_change_a_fields_type(through):
    assert repr(through(pd.array([True, None, False]))) == "[True, None, False]"
    assert through(pd.array([2**53 + 1, None, 2**53])) == [2**53 + 1, None, 2**53]
