"""A small survey that every term can be tried on, and the user's terms as whole matrices."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import stbayes as stb
from models.neighbours import Neighbours
from models.similar_habitat import SimilarHabitat

PLACE = {"x": "x", "y": "y", "time": "t", "crs": "planar"}
SIDE = 3
DISTRICTS = gpd.GeoSeries(
    {f"d{i}{j}": shapely.box(i, j, i + 1, j + 1) for i in range(SIDE) for j in range(SIDE)}
)
OWN = {"district_var": 0.5, "district_rho": 0.7, "habitat_var": 0.3, "habitat_range": 0.8}


class Waves(stb.Term):
    """Many dense columns with independent weights, which stand beside the coefficients."""

    name, columns = "waves", ("elevation",)
    is_smooth = True

    def design(self, rows):
        orders = np.arange(1, 31)
        return np.cos(np.outer(rows["elevation"], orders) / 2) / orders


def own_terms():
    return [Neighbours(DISTRICTS), SimilarHabitat(1.0)]


def survey(sites=14, times=(0, 1, 3), seed=0, missing=0.25):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, SIDE, (2, sites))
    table = pd.DataFrame({"x": x, "y": y, "elevation": rng.normal(size=sites)})
    table["district"] = [f"d{int(a)}{int(b)}" for a, b in zip(x, y, strict=True)]
    table = table.merge(pd.DataFrame({"t": times}), how="cross")
    table["crew"], table["cover"] = rng.choice([*"abcd"], len(table)), rng.normal(size=len(table))
    surface = 1 + np.sin(2 * table["elevation"]) / 2 + np.cos(table["x"]) / 2 + table["cover"] / 4
    table["amount"] = rng.gamma(6, np.exp(surface) / 6)
    table["count"] = rng.poisson(np.exp(surface)) * 1.0
    table["catch"] = table["amount"] * (rng.random(len(table)) < 0.75)
    table["hits"] = rng.binomial(8, 1 / (1 + np.exp(1 - surface))) * 1.0
    table.loc[rng.random(len(table)) < missing, ["amount", "count", "catch", "hits"]] = np.nan
    return table


def own_covariance(table, params):
    """Of the two terms in models/."""
    places = np.array([[int(name[1]), int(name[2])] for name in DISTRICTS.index])
    touching = 1.0 * (abs(places[:, None] - places).max(axis=2) == 1)
    rho = params["district_rho"]
    precision = rho * (np.diag(touching.sum(axis=1)) - touching) + (1 - rho) * np.eye(SIDE**2)
    index = DISTRICTS.index.get_indexer(table["district"])
    matrix = params["district_var"] * np.linalg.inv(precision)[np.ix_(index, index)]
    gaps = np.subtract.outer(*[table["elevation"].to_numpy()] * 2) / params.get("habitat_range", 1)
    return matrix + params.get("habitat_var", 0) * np.exp(-(gaps**2))
