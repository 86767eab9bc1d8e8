"""Draws the README's picture: python docs/totals.py"""

from pathlib import Path

import stbayes as stb

survey = stb.datasets.simulated_survey()
model = stb.SpaceTimeModel("count ~ stratum", survey, x="x", y="y", time="year")
totals = stb.compare_totals(
    reml=model.fit().total(),
    bayes=model.sample("laplace").total(),
    design=stb.design_total(survey.query("year != 2021"), "count", strata="stratum", time="year"),
)
stb.plot_totals(totals).figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
