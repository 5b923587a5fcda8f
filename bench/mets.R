# Time a bootstrap loop over mets::binreg, which solves Fine's equation.
# Usage: Rscript mets.R mets DATA.csv REPLICATES HORIZON SEED
# Prints the version, the seconds per replicate with and without standard errors, and the
# coefficients of the original data. Exits with 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace(arguments[1], quietly = TRUE)) quit(status = 3)
suppressMessages(library(mets))
rows <- read.csv(arguments[2])
replicates <- as.integer(arguments[3])
horizon <- as.numeric(arguments[4])
model <- reformulate(setdiff(names(rows), c("time", "cause")), "Event(time, cause)")

fit <- function(rows, se) binreg(model, rows, cause = 1, time = horizon, se = se)$coef
coefficients <- fit(rows, TRUE)
set.seed(as.integer(arguments[5]))
samples <- replicate(replicates, rows[sample(nrow(rows), replace = TRUE), ], simplify = FALSE)
each <- function(se) {
  system.time(for (sample in samples) try(fit(sample, se), silent = TRUE))[["elapsed"]] / replicates
}
cat(as.character(packageVersion("mets")), format(c(each(FALSE), each(TRUE), coefficients), digits = 12), "\n")
