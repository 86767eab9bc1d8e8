"""Draws the picture of the page on plots: python docs/flights.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import stbayes as stb

photos, boundary, ice = stb.datasets.simulated_flights()
model = stb.IntensityModel("count ~ ice", photos, boundary, time="year", covariates=ice)
fit = model.fit()
figure, axes = plt.subplots(3, figsize=(8, 10), layout="constrained")
for ax, year in zip(axes, (2021, 2025), strict=False):
    fit.plot_map(ax=ax, time=year)
stb.plot_totals(stb.compare_totals(model=fit.total(), random=model.design_total()), ax=axes[2])
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
