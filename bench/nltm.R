# Loop nltm over the data sets of Zeng's Table 1 at gamma 0 and 1, the two that it can fit.
# Usage: Rscript nltm.R nltm DATA.csv
# Prints the version and the seconds in the loop, then each data set's slopes.
# Exits with 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace(arguments[1], quietly = TRUE)) quit(status = 3)
suppressMessages(library(nltm))
rows <- read.csv(arguments[2])
# nltm takes no infinite time, and any time past the last event means the same.
rows$time <- pmin(rows$time, 2 * max(rows$time[is.finite(rows$time)]))
data_sets <- split(rows, rows$data_set)

fit <- function(data) {
  odds <- data$gamma[1] == 1
  result <- nltm(Surv(time, event) ~ x1 + x2, data = data, nlt.model = if (odds) "PO" else "PHC")
  result$coefficients[1:2] * if (odds) -1 else 1
}

seconds <- system.time(results <- t(sapply(data_sets, fit)))[["elapsed"]]
cat(as.character(packageVersion("nltm")), seconds, "\n")
write.table(results, row.names = FALSE, col.names = FALSE)
