# Time one R peer on a mixture cure model with the same covariates in both parts.
# Usage: Rscript peers.R PACKAGE DATA.csv REPLICATES
# Prints the version, the seconds per replicate, and the incidence and latency coefficients.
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

fit <- get(paste0("fit_", peer))
seconds <- function(replicates) system.time(fit(replicates))[["elapsed"]]
set.seed(1)
coefficients <- fit(0)
# The fit to the original data is not charged to the replicates.
each <- (seconds(replicates) - seconds(0)) / replicates
cat(as.character(packageVersion(peer)), format(c(each, coefficients), digits = 12), "\n")
