"""REML, Bayesian and design-based totals side by side: python examples/compare_methods.py [PNG]"""

import sys

import stbayes as stb

survey = stb.datasets.simulated_survey()
model = stb.SpaceTimeModel("count ~ stratum", survey, x="x", y="y", time="year")
totals = stb.compare_totals(
    reml=model.fit().total(),
    bayes=model.sample("laplace").total(),
    design=stb.design_total(survey.query("year != 2021"), "count", strata="stratum", time="year"),
)
print(stb.as_table(totals).round())
if sys.argv[1:]:
    stb.plot_totals(totals).figure.savefig(sys.argv[1], dpi=110)
