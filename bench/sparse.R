# Time cv.glmnet's Cox path, or one elastic-net cure fit by intsurv, on the columns x0, x1, ...
# Usage: Rscript sparse.R PACKAGE DATA.csv MIX STRENGTH...
# The column fold gives glmnet its folds. Prints the version and the seconds, and then the
# coefficients: glmnet's at its best strength, or intsurv's of the incidence and then the latency.
# Exits with 3 if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
if (!requireNamespace(peer, quietly = TRUE)) quit(status = 3)
suppressMessages(library(peer, character.only = TRUE))
rows <- read.csv(arguments[2])
x <- as.matrix(rows[startsWith(names(rows), "x")])
mix <- as.numeric(arguments[3])
strengths <- as.numeric(arguments[-(1:3)])
if (peer == "glmnet") {
  y <- survival::Surv(rows$time, rows$event)
  seconds <- system.time(
    fit <- cv.glmnet(x, y, family = "cox", alpha = mix, lambda = strengths, foldid = rows$fold)
  )
  estimates <- as.vector(coef(fit, s = "lambda.min"))
} else {
  penalty <- cox_cure_net.penalty(lambda = strengths, alpha = mix)
  seconds <- system.time(
    fit <- cox_cure_net.fit(x, x, rows$time, rows$event, surv_net = penalty, cure_net = penalty)
  )
  estimates <- c(fit$cure_coef, fit$surv_coef)
}
cat(as.character(packageVersion(peer)), seconds[["elapsed"]], format(estimates, digits = 10), "\n")
