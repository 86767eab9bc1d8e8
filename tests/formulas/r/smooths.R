# mgcv's fits of Gaussian models with smooths, to simulated data.
# Run `Rscript smooths.R` in this folder to write smooths.csv, smooths.json and smooths_more.json.
library(mgcv)
set.seed(1)
n <- 158
sites <- data.frame(
  x = round(runif(n, 0, 3), 2), z = round(rnorm(n), 2), day = sample(5:360, n, replace = TRUE),
  g = factor(rep_len(c("a", "b", "c"), n)), w = round(runif(n, 0.2, 2), 2),
  east = 450000 + sample(40000, n), north = 5700000 + sample(30000, n), new = seq_len(n) > 150
)
# The last four new rows lie beyond the fitted range.
sites$x[155:158] <- c(-0.4, 3.5, 1.5, 4)
sites$z[155:158] <- c(0, 3.4, -3.6, 1)
sites$day[155:158] <- c(1, 365, 400, -30)
sites$y <- with(sites, round(
  5 + (0.5 + w) * sin(2.5 * x) + c(0, 1, -0.5)[g] + (g == "b") * cos(3 * x) + cos(1.5 * z) +
    sin(2 * pi * day / 365) + 0.8 * sin(east / 6000) * cos(north / 7000) + rnorm(n, sd = 0.3), 3
))
sites$y[sites$new] <- NA
write.csv(sites[c("y", setdiff(names(sites), "y"))], "smooths.csv", row.names = FALSE, na = "")

listed <- function(x) paste0("[", paste(signif(x, 8), collapse = ","), "]")
answer <- function(text, knots = NULL) {
  fit_by <- function(method) gam(
    as.formula(text), data = sites[!sites$new, ], method = method, knots = knots,
    control = gam.control(epsilon = 1e-11, newton = list(conv.tol = 1e-8))
  )
  fit <- fit_by("REML")
  old <- predict(fit, se.fit = TRUE)
  new <- predict(fit, sites[sites$new, ], se.fit = TRUE)
  edf <- sapply(fit$smooth, function(s) {
    sprintf('"%s": %.6f', s$label, sum(fit$edf[s$first.para:s$last.para]))
  })
  sprintf(
    paste0(
      '%s: {"edf": {%s}, "variance": %.8f, "ml_log_likelihood": %.6f, ',
      '"fitted": %s, "fitted_se": %s, "predicted": %s, "predicted_se": %s}'
    ),
    deparse(text), paste(edf, collapse = ", "), fit$sig2, -fit_by("ML")$gcv.ubre,
    listed(old$fit), listed(old$se.fit), listed(new$fit), listed(new$se.fit)
  )
}
write_answers <- function(answers, file) writeLines(c("{", paste(answers, collapse = ",\n"), "}"), file)

write_answers(sapply(c(
  "y ~ s(x)", 'y ~ s(x, k=6, bs="cr")', 'y ~ s(day, bs="cc")', "y ~ g + s(x, by=g)",
  "y ~ s(x, by=w)", "y ~ s(x, z)", 'y ~ s(x) + s(z, bs="cr")'
), answer), "smooths.json")
# A period with given ends, and covariates in metres with a large offset.
write_answers(c(
  answer('y ~ s(day, k=8, bs="cc")', knots = list(day = c(0, 365))),
  answer("y ~ s(x) + s(east, north)")
), "smooths_more.json")
