"""Which covariance best predicts Oregon's temperatures at stations that were held out."""

import os

import stbayes as stb

QUICK = "STBAYES_QUICK" in os.environ

oregon = stb.datasets.oregon()
train, test = (oregon[oregon["set"] == part] for part in ("TRAIN", "TEST"))
formula = "temperature ~ elevation + day + precipitation"

fits = {}
for name in ["product_sum", "independent"] + ([] if QUICK else ["sum", "separable"]):
    fits[name] = stb.SpaceTimeModel(
        formula, train, x="x", y="y", time="day", covariance=name, variance="~ 1"
    ).fit()
    errors = fits[name].predict(test)["estimate"].values - test["temperature"]
    print(f"{name}: test RMSPE {(errors**2).mean() ** 0.5:.2f}")
print(stb.compare_models(fits)[["aic", "bic"]].to_dataframe())
fits["product_sum"].plot_variogram().figure.savefig("oregon.png")
