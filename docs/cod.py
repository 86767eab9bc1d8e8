"""Draws docs/cod.png, and prints the two indices that docs/points.md compares."""

from pathlib import Path

import matplotlib.pyplot as plt

import stbayes as stb

tows, grid = stb.datasets.cod(), stb.datasets.cod_grid()
fields = {"family": "tweedie", "covariance": "two_field", "time_corr": "independent", "mesh": True}
model = stb.SpaceTimeModel(
    "density ~ 0 + factor(year) + s(depth)", tows, x="x", y="y", time="year", **fields
)
results = {"fit": model.fit(), "posterior": model.sample()}
cells = {"frame": grid, "target": "expected"}
indices = {name: each.total(weights="area", **cells) for name, each in results.items()}
for name, index in indices.items():
    print(name, stb.as_table(index).round().to_string(), sep="\n")
print(results["posterior"].summary(indices["posterior"]))
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
stb.plot_totals(stb.compare_totals(**indices), left)
results["fit"].plot_map(ax=right, **cells)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
