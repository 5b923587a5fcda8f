# Writes two_sample.json: survdiff and survfit on the bundled Wilms tumour data, timed in months.
library(survival)
d <- read.csv("../../jaxcure/data/bundled/nwtco.csv")
d$time <- ceiling(d$time / 30)
d$entry <- (seq_len(nrow(d)) %% 3 == 0) * floor(d$time / 2)
test <- function(formula, rho) {
  found <- survdiff(as.formula(formula), d, rho = rho)
  list(formula = formula, rho = rho, statistic = found$chisq, p_value = found$pvalue)
}
differences <- function(formula, time) {
  fit <- survfit(as.formula(formula), d)
  at <- summary(fit, times = time)
  means <- summary(fit, rmean = time)$table
  list(
    formula = formula, time = time,
    SurvivalDifference = c(diff(at$surv), sqrt(sum(at$std.err^2))),
    RestrictedMeanDifference = unname(c(diff(means[, "rmean"]), sqrt(sum(means[, "se(rmean)"]^2))))
  )
}
found <- list(
  tests = list(
    test("Surv(time, event) ~ study", 0),
    test("Surv(time, event) ~ stage", 1),
    test("Surv(time, event) ~ study + unfavourable_local", 0),
    test("Surv(time, event) ~ study + strata(stage, unfavourable_local)", 0.5)
  ),
  differences = list(
    differences("Surv(time, event) ~ study", 24),
    differences("Surv(entry, time, event) ~ unfavourable_central", 40.5)
  )
)
writeLines(jsonlite::toJSON(found, digits = 12, auto_unbox = TRUE, pretty = TRUE), "two_sample.json")
