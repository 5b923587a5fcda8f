# Time icenReg's semiparametric fit, without its bootstrap.
# Usage: Rscript intervals.R icenReg DATA.csv FITS MODEL
# Prints the version, the mean seconds of a fit, and the log-likelihood.
# Exits with 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace("icenReg", quietly = TRUE)) quit(status = 3)
suppressMessages(library(icenReg))
rows <- read.csv(arguments[2])
formula <- reformulate(setdiff(names(rows), c("left", "right")), "cbind(left, right)")
fit <- function() ic_sp(formula, data = rows, model = arguments[4], bs_samples = 0)
first <- fit()
fits <- as.integer(arguments[3])
seconds <- system.time(for (k in seq_len(fits)) fit())[["elapsed"]] / fits
cat(as.character(packageVersion("icenReg")), format(c(seconds, first$llk), digits = 12), "\n")
