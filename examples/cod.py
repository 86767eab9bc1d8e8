"""A biomass index for Pacific cod, from the tows to its figure and a map."""

import os

import stbayes as stb

QUICK = "STBAYES_QUICK" in os.environ

tows, grid = stb.datasets.cod(), stb.datasets.cod_grid()
model = stb.SpaceTimeModel(
    "density ~ 0 + factor(year) + s(depth)",
    tows,
    x="x",
    y="y",
    time="year",
    family="tweedie",
    covariance="two_field",
    time_corr="independent",
    mesh=stb.make_mesh(tows, "x", "y", cutoff=16 if QUICK else 6),
)
fit = model.fit(draws=500 if QUICK else 4000)
print(fit.summary())

# Densities are kg per km², so the index is in kg.
index = fit.total(frame=grid, weights="area", target="expected")
print(stb.as_table(index).round())
stb.plot_totals(index).figure.savefig("cod_index.png")
fit.plot_map(frame=grid, target="expected").figure.savefig("cod_map.png")
model.mesh.plot(points=tows[["x", "y"]]).figure.savefig("cod_mesh.png")
