# Writes fine_gray.json: crr and finegray on simulated rows, whose whole-number times are much tied.
library(survival)
library(cmprsk)
set.seed(1)
n <- 260
d <- data.frame(arm = rbinom(n, 1, 0.5), age = round(rnorm(n), 2), site = rbinom(n, 1, 0.4))
d$entry <- rbinom(n, 1, 0.6) * sample(1:6, n, replace = TRUE)
first <- rexp(n, exp(0.5 * d$arm - 0.3 * d$age + 0.4 * d$site) / 16)
second <- rexp(n, exp(0.3 * d$age) / 20)
leaves <- d$entry + runif(n, 0, 24 - 8 * d$site)
d$time <- ceiling(pmin(first, second, leaves))
d$cause <- apply(cbind(leaves, first, second), 1, which.min) - 1
d <- head(d[d$entry < d$time, ], 190)
times <- c(2, 7, 15)

plain <- crr(d$time, d$cause, d[c("arm", "age")], gtol = 1e-13, maxiter = 50)
curve <- predict(plain, cbind(1, 0.5))
expanded <- function(terms) {
  rows <- finegray(as.formula(paste("Surv(entry, time, factor(cause)) ~ arm + age + site", terms)),
                   d, etype = "1", id = seq_len(nrow(d)))
  fit <- coxph(as.formula(paste("Surv(fgstart, fgstop, fgstatus) ~ arm + age", terms)), rows,
               weights = fgwt, ties = "breslow", eps = 1e-11, model = TRUE)
  curve <- survfit(fit, data.frame(arm = 1, age = 0.5, site = 1), se.fit = FALSE)
  list(estimate = unname(coef(fit)), incidence = 1 - summary(curve, times = times)$surv)
}
found <- list(
  rows = as.list(d),
  times = times,
  crr = list(estimate = unname(plain$coef), covariance = plain$var,
             incidence = curve[findInterval(times, curve[, 1]), 2]),
  entry = expanded(""),
  strata = expanded("+ strata(site)")
)
writeLines(jsonlite::toJSON(found, digits = 14), "fine_gray.json")
