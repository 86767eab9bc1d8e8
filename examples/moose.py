"""Moose totals by REML, by a posterior and by the stratified design, side by side."""

import os

import stbayes as stb

QUICK = "STBAYES_QUICK" in os.environ

moose = stb.datasets.moose()
model = stb.SpaceTimeModel("count ~ stratum", moose, x="x", y="y", time="year")
fit = model.fit()
totals = stb.compare_totals(
    reml=fit.total(),
    bayes=model.sample("laplace" if QUICK else "nuts").total(),
    design=stb.design_total(moose.query("year != 2016"), "count", strata="stratum", time="year"),
)
print(stb.as_table(totals.sel(year=2020)))
stb.plot_totals(totals).figure.savefig("moose.png")
print(fit.report("moose_report"))
