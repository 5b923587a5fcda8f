# Time a bootstrap loop over cmprsk::crr, without its variance.
# Usage: Rscript crr.R cmprsk DATA.csv REPLICATES SEED
# Prints the version, the seconds per replicate, and the coefficients of the original data.
# Exits with 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace(arguments[1], quietly = TRUE)) quit(status = 3)
rows <- read.csv(arguments[2])
replicates <- as.integer(arguments[3])
terms <- as.matrix(rows[setdiff(names(rows), c("time", "cause"))])

fit <- function(drawn, ...) {
  cmprsk::crr(rows$time[drawn], rows$cause[drawn], terms[drawn, ], variance = FALSE, ...)$coef
}
coefficients <- fit(seq_len(nrow(rows)), gtol = 1e-12)
set.seed(as.integer(arguments[4]))
samples <- replicate(replicates, sample(nrow(rows), replace = TRUE), simplify = FALSE)
# Each replicate starts from the original fit, as ours do.
used <- system.time(for (drawn in samples) fit(drawn, init = coefficients))[["elapsed"]]
cat(as.character(packageVersion("cmprsk")), format(c(used / replicates, coefficients), digits = 12), "\n")
