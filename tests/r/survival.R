# Writes survival.json beside this file: Rscript tests/r/survival.R, from the project's root.
library(survival)
read <- function(name) read.csv(file.path("..", "shared", "data", paste0(name, ".csv")))
wilms <- read("nwtco"); hdsd <- read("hdsd"); rossi <- read("rossi")
pregnancy <- read("pregnancy"); melanoma <- read("e1684")
open_ends <- function(rows) with(rows, Surv(
  ifelse(left == 0, NA, left), ifelse(is.finite(right), right, NA), type = "interval2"
))
tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 100)
errors <- function(variance) sqrt(diag(variance))
cases <- list()

for (family in c("exponential", "weibull", "lognormal", "loglogistic")) {
  control <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
  fits <- list(
    right = survreg(Surv(time, event) ~ treatment + age_centred, melanoma,
                    dist = family, control = control, robust = TRUE),
    interval = survreg(open_ends(hdsd) ~ male + tr360, hdsd,
                       dist = family, control = control, robust = TRUE)
  )
  for (name in names(fits)) {
    fit <- fits[[name]]
    cases[[paste(family, name)]] <- list(
      estimate = c(coef(fit), if (family != "exponential") log(fit$scale)),
      model = errors(fit$naive.var), sandwich = errors(fit$var), loglik = fit$loglik[2]
    )
  }
}

describe <- function(fit) list(
  estimate = coef(fit), model = errors(fit$naive.var), sandwich = errors(fit$var)
)
paths <- Surv(start, stop, event) ~ employed + financial_aid + age + prior_convictions
cases$paths <- describe(coxph(paths, rossi, cluster = id, ties = "breslow", control = tight))
cases$"stratified paths" <- describe(coxph(
  update(paths, ~ . + strata(education)), rossi, cluster = id, ties = "breslow", control = tight
))
cases$entry <- describe(coxph(
  Surv(entry, time, event) ~ coumarin, pregnancy, cluster = id, ties = "breslow", control = tight
))
wilms$hospital <- wilms$id %% 40
cases$"strata and clusters" <- describe(coxph(
  Surv(time, event) ~ unfavourable_central + age_months + strata(stage, study), wilms,
  cluster = hospital, ties = "breslow", control = tight
))

curve <- function(fit, new, times) {
  found <- summary(survfit(fit, new, ctype = 1, conf.type = "log-log"), times = times)
  list(estimate = found$surv, low = found$lower, high = found$upper)
}
plain <- coxph(paths, rossi, ties = "breslow", control = tight)
new <- data.frame(employed = 0, financial_aid = 1, age = 22, prior_convictions = 3)
cases$"paths curve" <- curve(plain, new, c(10, 30, 52))
layered <- coxph(Surv(time, event) ~ unfavourable_central + strata(stage), wilms,
                 ties = "breslow", control = tight)
cases$"strata curve" <- curve(layered, data.frame(unfavourable_central = 1, stage = 3), c(200, 2000))
trial <- coxph(Surv(time, event) ~ treatment, melanoma, ties = "breslow", control = tight)
treated <- survfit(trial, data.frame(treatment = 1), ctype = 1, conf.type = "log-log")
cases$quantiles <- lapply(quantile(treated, c(0.25, 0.5, 0.62, 0.9)), function(x) {
  ifelse(is.na(x), -1, x)  # -1 where the curve never gets there
})
cases$"restricted mean" <- list(estimate = summary(treated, rmean = 5)$table[["rmean"]])
entered <- summary(survfit(Surv(entry, time, event) ~ 1, pregnancy), times = c(8, 12, 20))
cases$"kaplan-meier" <- list(estimate = entered$surv)

as_json <- function(case) paste0("{", paste0(
  '"', names(case), '": [', sapply(case, function(x) paste(signif(x, 10), collapse = ", ")), "]",
  collapse = ", "
), "}")
lines <- paste0('  "', names(cases), '": ', sapply(cases, as_json), collapse = ",\n")
writeLines(c("{", lines, "}"), file.path("tests", "r", "survival.json"))
