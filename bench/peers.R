# Time one R peer's bootstrap: intsurv and smcure on a mixture cure model with the same covariates
# in both parts, survival on the Cox model, and nltm on proportional odds.
# Usage: Rscript peers.R PACKAGE DATA.csv REPLICATES SEED [once|fits]
# Prints the version, the seconds per replicate, and the coefficients. With "once" it runs the
# bootstrap and nothing else, for a caller that times the whole process. With "fits" it prints the
# median seconds of that many plain fits.
# Exits with 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
if (!requireNamespace(peer, quietly = TRUE)) quit(status = 3)
rows <- read.csv(arguments[2])
replicates <- as.integer(arguments[3])
covariates <- setdiff(names(rows), c("time", "event"))

fit_intsurv <- function(replicates) {
  x <- as.matrix(rows[covariates])
  fit <- intsurv::cox_cure.fit(x, x, rows$time, rows$event, bootstrap = replicates)
  c(fit$cure_coef, fit$surv_coef)
}

fit_smcure <- function(replicates) {
  library(survival)
  capture.output(fit <- smcure::smcure(
    reformulate(covariates, "Surv(time, event)"), reformulate(covariates),
    data = rows, model = "ph", Var = replicates > 0, nboot = replicates
  ))
  c(fit$b, fit$beta)
}

# These two have no bootstrap of their own.
resampled <- function(fit_rows, replicates) {
  for (k in seq_len(replicates)) fit_rows(sample.int(nrow(rows), replace = TRUE))
  fit_rows(seq_len(nrow(rows)))
}

fit_survival <- function(replicates) {
  x <- as.matrix(rows[covariates])
  y <- survival::Surv(rows$time, rows$event)
  control <- survival::coxph.control()
  fit_rows <- function(chosen, start = NULL) {
    survival::coxph.fit(
      x[chosen, ], y[chosen], NULL, NULL, start, control, NULL, "breslow", NULL, resid = FALSE
    )$coefficients
  }
  start <- fit_rows(seq_len(nrow(rows))) # its replicates begin at the fit, as jaxcure's do
  resampled(function(chosen) fit_rows(chosen, start), replicates)
}

fit_nltm <- function(replicates) {
  suppressMessages(library(nltm))
  formula <- reformulate(covariates, "Surv(time, event)")
  resampled(function(i) -nltm(formula, data = rows[i, ], nlt.model = "PO")$coefficients, replicates)
}

fit <- get(paste0("fit_", peer))
seconds <- function(replicates) system.time(fit(replicates))[["elapsed"]]
set.seed(as.integer(arguments[4]))
if (identical(arguments[5], "fits")) {
  cat(median(replicate(replicates, seconds(0))), "\n")
  quit()
}
if (length(arguments) > 4) {
  print(fit(replicates))
  quit()
}
coefficients <- fit(0)
# The fit to the original data is not charged to the replicates.
each <- (seconds(replicates) - seconds(0)) / replicates
cat(as.character(packageVersion(peer)), format(c(each, coefficients), digits = 12), "\n")
