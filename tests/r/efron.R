# Writes efron.json beside this file: Rscript tests/r/efron.R, from the project's root.
library(survival)
rossi <- read.csv(file.path("..", "shared", "data", "rossi.csv"))
rossi$weight <- 0.5 + (rossi$id %% 5) / 2
rossi$shift <- rossi$education / 10
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100)
formula <- Surv(start, stop, event) ~ age + employed + strata(financial_aid) + offset(shift)
fit <- coxph(formula, rossi, weights = weight, control = tight, robust = FALSE)
robust <- coxph(formula, rossi, weights = weight, control = tight, cluster = id)
new <- data.frame(age = 25, employed = 0, financial_aid = 1, shift = 0.3)
curve <- summary(survfit(fit, new, conf.type = "log-log"), times = c(13, 26, 52))
kept <- rossi$event == 1 | seq_len(nrow(rossi)) %% 50 == 0
values <- list(
  estimate = coef(fit), model = sqrt(diag(fit$var)), sandwich = sqrt(diag(robust$var)),
  loglik = fit$loglik[2], survival = curve$surv, low = curve$lower, high = curve$upper,
  martingale = residuals(fit)[kept], deviance = residuals(fit, "deviance")[kept]
)
listed <- function(x) paste(sprintf("%.12g", x), collapse = ", ")
lines <- sprintf('  "%s": [%s]', names(values), sapply(values, listed))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), file.path("tests", "r", "efron.json"))
