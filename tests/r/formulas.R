# R's design matrices for some formulas, on a made-up table. From the project's root:
#   Rscript tests/r/formulas.R > tests/r/formulas.json
library(survival)
library(splines)
set.seed(1)
n <- 36
rows <- data.frame(
  time = sample(100, n), event = rbinom(n, 1, 0.8), age = round(runif(n, 20, 70), 1),
  male = rep(0:1, n / 2), stage = rep(c(2, 3, 5), each = n / 3), ph.ecog = rep(0:2, n / 3),
  class = sample(c("b", "a", "c"), n, TRUE), days = round(runif(n, 1500, 3000)),
  dose = ifelse(runif(n) < 0.3, NA, round(runif(n, 1, 9))), code = sample(c(1:4, 99), n, TRUE),
  arm = sample(c("drug", "placebo", NA), n, TRUE)
)
# R's relevel needs every level among the new rows, so they are all there, and three are kept.
chosen <- c(1, 14, 27)
new <- rows
new$age[chosen] <- c(5, 44, 90)
formulas <- c(
  "factor(stage)", "as.factor(stage) * male", "factor(ph.ecog)", "factor(class)",
  "factor(stage, levels = c(5, 2, 3))", "factor(stage, levels = 2:3)",
  "factor(male, labels = c('woman', 'man'))",
  "factor(stage, levels = c(2, 3, 5), labels = c('early', 'early', 'late'))",
  "relevel(factor(stage), ref = '3')", "relevel(factor(class), 'c')", "relevel(factor(class), 2)",
  "ordered(ph.ecog)", "as.numeric(factor(class))", "addNA(arm)", "factor(arm, exclude = NULL)",
  "factor(dose > 4)", "cut(age, c(-Inf, 35, 50, Inf))", "cut(code, c(1, 2, 4), right = FALSE)",
  "cut(code, breaks = c(1, 2, 4), include.lowest = TRUE)",
  "ns(age)", "ns(age, 3)", "splines::ns(age, df = 4)", "ns(age, knots = c(35, 50))",
  "ns(age, knots = 40)", "ns(age, df = 3, Boundary.knots = c(30, 60))", "ns(dose, 2)",
  "ns(log(age), df = 2):male", "bs(age)", "bs(age, df = 5)", "bs(age, degree = 1, knots = 45)",
  "bs(age, df = 4, Boundary.knots = c(30, 60))", "poly(age, 2)", "poly(age, 2, raw = T)",
  "scale(age)", "scale(dose, scale = FALSE)", "sqrt(age) + log(age, 2) + log1p(ph.ecog)",
  "log (age) + abs(age - 40) + floor(age / 10) + ceiling(age / 7) + round(age, -1)",
  "pmin(age, 50) + pmax(age, 30, stage * 10)", "I(age^2) + I(-age^3) + I(age^-1)",
  "I(days^6 / 1e20)", "I(days * days * days * days * days * days)", "I(age %/% 10) + I(age %% 10)",
  "I(age > 40 & male == 1)", "I(age > 60 | stage == 2 & male != 1)", "I(!male & age > 30)",
  "I(stage %in% c(2, 5))", "I(dose %in% 1:4)", "I(dose > 4)", "I(arm == 'drug')",
  "I(male == 1 & dose > 4)", "I(male == 1 | dose > 4)", "I(male * dose)", "is.na(dose)",
  "I(!is.na(arm))", "ifelse(is.na(dose), 0, dose)", "ifelse(dose > 4, 1, 0)",
  "ifelse(male == 1, dose, 0)", "ifelse(code == 99, NA, code)", "ifelse(age > 40, 'old', 'young')",
  "ifelse(is.na(dose), 0, scale(dose))", "(age + male + stage)^2 - male:stage", "class / age",
  "ifelse(is.na(dose), median(dose, na.rm = TRUE), dose)", "I((days - mean(days)) / sd(days))",
  "cut(days, quantile(days), include.lowest = TRUE)", "ns(days, knots = quantile(days, c(0.3, 0.6)))",
  "I((age > 40) + (male == 1) + ph.ecog)", "factor((age > 40) + (male == 1))", "I(-(age > 40))",
  "I((age > 40) - (male == 1) == 0)", "I(10 * age %/% 10) + I(2 * age %% 7)", "I(male * !ph.ecog)",
  "I(male + stage %in% c(2, 3))", "I(ph.ecog & male) + I(ph.ecog | male)", "I(-2^ph.ecog + 2^-male)",
  "ifelse(stage == '2', 0, age)", "I(factor(stage) %in% c('2', '5'))", "addNA(dose > 4)",
  "I((dose > 4) %in% TRUE)", "is.na(dose > 4)", "cut(days, 3)", "cut(days, 3, labels = FALSE)",
  "cut(days, 3, ordered_result = TRUE)", "cut(days, c(0, median(days), Inf))", "cut(days, 1000 * (1:3))",
  "cut(days, quantile(days, 0:3 / 3), include.lowest = T)", "I(dose / max(dose, na.rm = T))",
  "pmin(dose, code, na.rm = TRUE)", "round(age / 7, digits = 1)", "I(age > 40L)",
  "as.numeric(as.character(factor(stage)))", "relevel(factor(age > 40), ref = 'TRUE')",
  "ifelse(code == 99, NA_real_, code)", "factor(levels = c(5, 2, 3), stage)",
  "class * strata(male)", "age * strata(stage)", "age:strata(male)", "age + offset(log(dose))"
)
matrix_of <- function(x) unname(x[, , drop = FALSE])
cases <- lapply(formulas, function(terms) {
  formula <- as.formula(paste("Surv(time, event) ~", terms))
  fit <- suppressWarnings(coxph(formula, rows, x = TRUE, iter.max = 0))
  found <- suppressWarnings(model.matrix(fit, data = new))
  found <- found[rownames(found) %in% chosen, , drop = FALSE]
  list(
    terms = terms, rows = as.integer(rownames(fit$x)), design = matrix_of(fit$x),
    new_rows = I(as.integer(rownames(found))), new_design = matrix_of(found)
  )
})
line <- function(x) jsonlite::toJSON(x, digits = I(11), auto_unbox = TRUE, na = "null", dataframe = "columns")
cat('{"rows": ', line(rows), ',\n"new": ', line(`rownames<-`(new[chosen, ], NULL)), ',\n"cases": [\n',
    paste(sapply(cases, line), collapse = ",\n"), "\n]}\n", sep = "")
