# Writes accuracy.json beside this file: Rscript tests/r/accuracy.R, from the project's root.
library(survival)
wilms <- read.csv(file.path("jaxcure", "data", "bundled", "nwtco.csv"))
wilms$family <- (seq_len(nrow(wilms)) - 1) %/% 4
wilms$weight <- 1 + (seq_len(nrow(wilms)) - 1) %% 3
horizon <- 2500.5
cox <- coxph(Surv(time, event) ~ unfavourable_central + factor(stage) + age_months, wilms,
             ties = "breslow", control = coxph.control(eps = 1e-11, toler.chol = 1e-13))
wilms$score <- predict(cox)
error <- function(curve) summary(curve, times = horizon)$std.err
# Ended at day 300 for those followed so long, nobody is censored and no weight is estimated.
early <- subset(wilms, event == 1 | time > 300)
ranking <- sqrt(concordance(
  Surv(pmin(time, 300.5), event * (time <= 300)) ~ score, early, reverse = TRUE
)$var)

writeLines(jsonlite::toJSON(list(
  horizon = horizon,
  observed = error(survfit(Surv(time, event) ~ 1, wilms)),
  observed_clustered = error(survfit(Surv(time, event) ~ 1, wilms, weights = weight,
                                     cluster = family, robust = TRUE)),
  concordance = ranking,
  concordance_clustered = sqrt(concordance(
    Surv(pmin(time, 300.5), event * (time <= 300)) ~ score, early, reverse = TRUE, cluster = family
  )$var)
), digits = 12, pretty = TRUE, auto_unbox = TRUE), file.path("tests", "r", "accuracy.json"))
