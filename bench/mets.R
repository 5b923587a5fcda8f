# Time a bootstrap loop over mets::binreg, which solves Fine's equation.
# Usage: Rscript mets.R mets DATA.csv REPLICATES HORIZON SEED
# Prints the version; the seconds per replicate as it stands, and without the garbage collection
# that it forces in each call; and the coefficients of the original data.
# Exits with 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace(arguments[1], quietly = TRUE)) quit(status = 3)
suppressMessages(library(mets))
rows <- read.csv(arguments[2])
replicates <- as.integer(arguments[3])
horizon <- as.numeric(arguments[4])
model <- reformulate(setdiff(names(rows), c("time", "cause")), "Event(time, cause)")

fit <- function(rows) binreg(model, rows, cause = 1, time = horizon, se = FALSE)$coef
coefficients <- fit(rows)
set.seed(as.integer(arguments[5]))
samples <- replicate(replicates, rows[sample(nrow(rows), replace = TRUE), ], simplify = FALSE)
each <- function(samples) {
  system.time(for (sample in samples) fit(sample))[["elapsed"]] / length(samples)
}
as_it_stands <- each(samples[seq_len(replicates / 20)])
# binreg times its own optimiser, and system.time collects the garbage first.
timer <- system.time
formals(timer)$gcFirst <- FALSE
unlockBinding("system.time", baseenv())
assign("system.time", timer, baseenv())
figures <- c(as_it_stands, each(samples), coefficients)
cat(as.character(packageVersion("mets")), format(figures, digits = 12), "\n")
