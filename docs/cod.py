"""Draws docs/cod.png."""

from pathlib import Path

import matplotlib.pyplot as plt

import stbayes as stb

tows, grid = stb.datasets.cod(), stb.datasets.cod_grid()
fields = {"covariance": "two_field", "time_corr": "independent", "mesh": True}
fit = stb.SpaceTimeModel(
    "density ~ 0 + factor(year)", tows, x="x", y="y", time="year", family="tweedie", **fields
).fit()
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
stb.plot_totals(fit.total(frame=grid, weights="area", target="expected"), left)
fit.plot_map(ax=right, frame=grid, target="expected")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
