"""Checking a posterior with ArviZ."""

import os

import arviz as az

import stbayes as stb

QUICK = "STBAYES_QUICK" in os.environ

survey = stb.datasets.simulated_survey().query("year == 2025")
model = stb.SpaceTimeModel("count ~ stratum", survey, x="x", y="y")
posterior = model.sample(draws=200 if QUICK else 2000)
print(posterior)

data = posterior.to_arviz()
print(az.summary(data))
print(az.loo(data))
largest = data["posterior_predictive"]["count"].max("row")
print(
    f"Simulated surveys that top the largest count: {(largest > survey['count'].max()).mean():.0%}"
)
