# Fits one case of families.py by glmmTMB. Arguments: the table, the family, and the zero-inflation formula.
suppressMessages({library(glmmTMB); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
fit_case <- function(path, family, zeros) {
  fit <- glmmTMB(y ~ a + (1 | g), family = get(family)(), ziformula = as.formula(zeros), data = read.csv(path))
  list(log_likelihood = as.numeric(logLik(fit)), estimates = unname(fit$fit$par), names = names(fit$fit$par))
}
cases <- split(arguments, ceiling(seq_along(arguments) / 3))
cat(toJSON(unname(lapply(cases, function(case) do.call(fit_case, as.list(case)))), digits = NA, auto_unbox = TRUE))
