# Time a loop that simulates trials and tests each with survdiff.
# Usage: Rscript logrank.R survival DESIGN.csv N TRIALS
# The file's one row has the parameters of two-arm-trial. Prints the version, the seconds of the
# whole loop, and the power. Exits with 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace("survival", quietly = TRUE)) quit(status = 3)
library(survival)
design <- read.csv(arguments[2])
n <- as.integer(arguments[3])
arm <- as.integer(seq_len(n) <= n * design$treated)
odds <- design$cure / (1 - design$cure) * design$odds_ratio^arm
trial <- function() {
  onset <- (rexp(n) / design$hazard_ratio^arm)^(1 / design$shape) / design$rate
  onset[runif(n) < odds / (1 + odds)] <- Inf
  end <- design$follow_up + runif(n, 0, design$accrual)
  survdiff(Surv(pmin(onset, end), onset <= end) ~ arm)$chisq > qchisq(0.95, 1)
}
set.seed(1)
seconds <- system.time(significant <- replicate(as.integer(arguments[4]), trial()))
cat(as.character(packageVersion("survival")), seconds[["elapsed"]], mean(significant), "\n")
