# The peers' side of formulas.py. Arguments: a CSV file, a JSON file of cases, and the JSON file to write.
suppressMessages({library(mgcv); library(lme4); library(glmmTMB); library(jsonlite)})
paths <- commandArgs(trailingOnly = TRUE)
table <- read.csv(paths[1], stringsAsFactors = TRUE)

# By REML: the first smooth, with its standard error, at 12 even steps over its covariate.
by_mgcv <- function(case) {
  knots <- lapply(case$knots, unlist)
  fit <- gam(as.formula(case$r), family = case$family, data = table, method = "REML", knots = knots)
  grid <- table[rep(1, 12), ]
  values <- seq(min(table[[case$covariate]]), max(table[[case$covariate]]), length.out = 12)
  grid[[case$covariate]] <- values
  found <- predict(fit, grid, type = "terms", se.fit = TRUE)
  column <- grep("^s\\(", colnames(found$fit))[1]
  list(values = values, mean = unname(found$fit[, column]), sd = unname(found$se.fit[, column]))
}

# By maximum likelihood: the estimates, the log likelihood at them, and the linear predictor's first rows.
by_mixed_model <- function(case) {
  if (case$peer == "lme4") {
    fit <- lmer(as.formula(case$r), data = table, REML = FALSE)
    beta <- fixef(fit)
    covariances <- VarCorr(fit)
  } else {
    fit <- glmmTMB(as.formula(case$r), family = case$family, data = table)
    beta <- fixef(fit)$cond
    covariances <- VarCorr(fit)$cond
  }
  list(
    log_likelihood = as.numeric(logLik(fit)), beta = as.list(beta), sigma = sigma(fit),
    covariances = unname(lapply(covariances, function(one) drop(unname(one[, ])))),
    latent = unname(predict(fit)[1:8])
  )
}

results <- lapply(read_json(paths[2]), function(case) {
  seconds <- system.time(found <- if (case$peer == "mgcv") by_mgcv(case) else by_mixed_model(case))
  c(found, seconds = seconds[["user.self"]])
})
write_json(results, paths[3], digits = I(10), auto_unbox = TRUE)
