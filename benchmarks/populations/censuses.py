"""Fully mapped real populations, of which a fifth of the sites is drawn afresh in each year."""

from functools import partial

import pandas as pd
from common import data_file

import stbayes as stb
from populations import PLACE, Answer, Case


def drawn(rng, name, is_sampled=False):
    table = pd.read_csv(data_file(f"censuses/{name}.csv"))
    time = "year" if "year" in table else None
    years = table["year"] if time else pd.Series(0, table.index)
    truth = table["count"].groupby(years).sum()
    order = pd.Series(rng.random(len(table))).groupby(years)
    table["count"] = table["count"].where(order.rank(pct=True) <= 0.2)
    model = stb.SpaceTimeModel("count ~ 1", table, time=time, **PLACE)
    ours = (model.sample("laplace") if is_sampled else model.fit()).total()
    theirs = stb.design_total(table, "count", time=time)
    if not time:
        return {"total": Answer(ours, truth[0], theirs)}
    return {
        f"total of {year}": Answer(ours.sel(year=year), truth[year], theirs.sel(year=year))
        for year in truth.index
    }


CASES = [
    Case("rainforest trees", partial(drawn, name="bei"), 500),
    Case("maples", partial(drawn, name="maples"), 500),
    Case("gorilla nests", partial(drawn, name="gorillas"), 500),
    Case("forest fires", partial(drawn, name="clmfires")),
    Case("rainforest trees, Laplace posterior", partial(drawn, name="bei", is_sampled=True), 60),
]
