# R's design matrices for formulas.txt: on the surveyed rows, and on new ones as predict() makes them.
# Run `Rscript model_matrix.R` in this folder to write sites.csv and answers.json.
library(splines)
set.seed(1)
n <- 36
sites <- data.frame(
  count = rpois(n, 6) + 1, a = round(runif(n, 1, 9), 2), z = round(rnorm(n), 2),
  elev.m = round(runif(n, 100, 900)), k = sample(rep(1:4, 9)), year = sample(rep(2019:2021, 12)),
  g = rep(c("u", "v", "w"), 12), h = rep(c("p", "q"), each = 3, times = 6),
  f = sample(rep(c("low", "mid", "high"), 12)), burnt = sample(rep(c(TRUE, FALSE), 18)),
  wet = runif(n) < 0.5, new = seq_len(n) > 30
)
sites$a[35:36] <- c(0.4, 10.5) # beyond the surveyed range
write.csv(sites, "sites.csv", row.names = FALSE)
sites$f <- factor(sites$f, c("low", "mid", "high"))

listed <- function(x) paste0("[", paste(x, collapse = ","), "]")
columns <- function(x) listed(apply(x, 2, function(column) listed(signif(column, 9))))
answer <- function(text) {
  frame <- model.frame(as.formula(paste("~", text)), sites[!sites$new, ], drop.unused.levels = TRUE)
  recipe <- terms(frame)
  fitted <- model.matrix(recipe, frame)
  # predict() makes a few terms afresh from the new rows, so only the surveyed ones can be compared.
  predicted <- if (!grepl("# surveyed", text)) {
    new <- suppressWarnings(model.frame(recipe, sites[sites$new, ], xlev = .getXlevels(recipe, frame)))
    model.matrix(recipe, new, contrasts.arg = attr(fitted, "contrasts"))
  }
  sprintf(
    '%s: {"names": %s, "columns": %s}', deparse(sub(" *#.*", "", text)),
    listed(sapply(colnames(fitted), deparse)), columns(rbind(fitted, predicted))
  )
}
answers <- sapply(readLines("formulas.txt"), answer)
writeLines(c("{", paste(answers, collapse = ",\n"), "}"), "answers.json")
