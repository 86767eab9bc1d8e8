"""A term of your own, as weights: an effect for each polygon that is like its neighbours'."""

import geopandas as gpd
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import sparse

import stbayes as stb


class Neighbours(stb.Term):
    """A conditional autoregression (CAR), with the precision ρ (D − W) + (1 − ρ) I.

    W marks the polygons that touch, and D counts each one's neighbours.
    """

    name = "district"
    columns = ("district",)

    def __init__(self, polygons: gpd.GeoSeries) -> None:
        """`polygons` is indexed by the labels in the column "district"."""
        self.parameters = {"district_rho": dist.Uniform(0, 1)}
        self.position = pd.Series(range(len(polygons)), polygons.index)
        pairs = polygons.sindex.query(polygons, predicate="touches")
        touching = sparse.csr_array((np.ones(pairs.shape[1]), pairs), shape=(len(polygons),) * 2)
        self.laplacian = sparse.diags_array(touching.sum(axis=1)) - touching
        self.identity = sparse.eye_array(len(polygons), format="csr")

    def design(self, rows: pd.DataFrame) -> sparse.csr_array:
        return self.identity[self.position.loc[rows["district"]].to_numpy()]

    def precision(self, params: dict) -> list:
        rho = params["district_rho"]
        return [(rho, self.laplacian), (1 - rho, self.identity)]
