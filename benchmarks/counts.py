"""The negative binomial moose fits beside glmmTMB's. It needs Debian's r-cran-glmmtmb."""

from common import data_file, heading, median_seconds, moose_model, row, run_r

import stbayes as stb

GLMMTMB = """
suppressMessages(library(glmmTMB))
d$place <- numFactor(d$xcoords, d$ycoords); d$all <- factor(1); d$year <- factor(d$Surveyyear)
seconds <- system.time(fit <- glmmTMB(
  totalmoosena ~ strat_origin + exp(place + 0 | all) + (1 | year), d, family = nbinom2))
cat(seconds[["elapsed"]], logLik(fit))
"""


def main() -> None:
    heading("case", "measured")
    fixed = {"space_nugget": 0, "time_var": 0, "time_range": 1, "nugget": 0}
    settings = {"family": "negative_binomial", "covariance": "sum", "fixed": fixed}
    ours = median_seconds(lambda: moose_model(**settings).fit(), 3)
    moose = stb.read_table(data_file("moose.csv")).dropna(subset="totalmoosena")
    theirs, loglik = map(float, run_r(GLMMTMB, moose))
    row(
        "space and year effects: fit",
        f"{ours:.1f} s, ℓ = {moose_model(**settings).fit().loglik:.3f}",
    )
    row("the same in glmmTMB", f"{theirs:.1f} s, {theirs / ours:.1f} × that, ℓ = {loglik:.3f}")
    seconds = median_seconds(lambda: moose_model(family="negative_binomial").fit().total(), 3)
    row("product-sum: fit and totals", f"{seconds:.1f} s")


if __name__ == "__main__":
    main()
