# lme4's fits of Gaussian models with random slopes, to simulated data.
# Run `Rscript slopes.R` in this folder to write slopes.csv and slopes.json.
library(lme4)
set.seed(4)
n <- 96
tows <- data.frame(
  vessel = factor(rep_len(letters[1:8], n)), depth = round(runif(n, 80, 240)),
  heat = round(rnorm(n), 2), shift = factor(sample(c("day", "night"), n, replace = TRUE))
)
effects <- matrix(rnorm(32), 8)[tows$vessel, ]
deep <- (tows$depth - 160) / 50
noise <- function() 5 + deep / 2 + rnorm(n, sd = 0.5)
tows$catch <- round(noise() + effects[, 1] * (1 + deep / 3) + effects[, 2] * deep / 2 +
  effects[, 3] * tows$heat / 2 + effects[, 4] * (tows$shift == "night"), 3)
# The vessels differ in level alone, in slope alone, and not at all.
tows$level <- round(noise() + effects[, 1], 3)
tows$slope <- round(noise() + effects[, 2] * deep, 3)
tows$none <- round(resid(lm(noise() ~ vessel * depth, tows)) + deep / 2, 3)
write.csv(tows, "slopes.csv", row.names = FALSE)

formulas <- c(
  paste(c("catch", "level", "slope", "none"), "~ depth + (depth | vessel)"),
  paste("catch ~ depth +", c(
    "(log(depth) || vessel)", "(0 + shift | vessel)", "(scale(depth) + heat | vessel)"
  )),
  "level ~ depth + (scale(depth) + heat | vessel)"
)
# Where a covariate is far from zero, each optimiser may stop short, so the best is kept.
controls <- list(
  lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5), calc.derivs = FALSE),
  lmerControl("Nelder_Mead", optCtrl = list(FtolAbs = 1e-12, maxfun = 1e5), calc.derivs = FALSE),
  lmerControl(optCtrl = list(xtol_abs = 1e-12, ftol_abs = 1e-12), calc.derivs = FALSE)
)
answer <- function(formula, reml) {
  fits <- lapply(controls, function(each) lmer(formula, tows, REML = reml, control = each))
  fit <- fits[[which.max(sapply(fits, logLik))]]
  blocks <- VarCorr(fit)
  list(
    formula = formula, method = if (reml) "reml" else "ml", loglik = as.numeric(logLik(fit)),
    coefficients = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))),
    sd = I(unname(unlist(lapply(blocks, attr, "stddev")))),
    correlations = I(unname(unlist(lapply(blocks, function(b) {
      attr(b, "correlation")[upper.tri(b)]
    })))),
    fitted = unname(fitted(fit)[1:4])
  )
}
answers <- c(lapply(formulas, answer, TRUE), lapply(formulas[1:4], answer, FALSE))
lines <- sapply(answers, jsonlite::toJSON, auto_unbox = TRUE, digits = I(8), na = "null")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "slopes.json")
