# Writes factor_model.csv (simulated) and lavaan's results on it, factor_model_lavaan.csv.
# Run in this folder: Rscript factor_model.R. The stored results are from lavaan 0.6.14.
library(lavaan)
set.seed(1)
n <- 600
draw <- function() (rchisq(n, 5) - 5) / sqrt(10)
f <- draw()
g <- 0.5 * f + draw()
data <- round(data.frame(
  v1 = f + draw(), v2 = 0.8 * f + draw(), v3 = 1.2 * f + draw(),
  v4 = g + draw(), v5 = 0.7 * g + draw(), v6 = 0.9 * g + 0.1 * f + draw()
), 3)
write.csv(data, "factor_model.csv", row.names = FALSE)

model <- "f =~ v1 + v2 + v3
          g =~ v4 + v5 + v6"
moments <- cov(data) * (n - 1) / n
gamma <- lavInspect(cfa(model, data, estimator = "WLS"), "gamma")
# The default tolerance leaves 1e-5 of error, so a tighter run supplies the start.
given <- function(estimator, ...) {
  run <- function(...) {
    cfa(model, sample.cov = moments, sample.nobs = n, sample.cov.rescale = FALSE,
        estimator = estimator, ...)
  }
  tight <- suppressWarnings(run(control = list(rel.tol = 1e-13), ...))
  run(start = parTable(tight), ...)
}
fits <- list(
  ml_robust = cfa(model, data, estimator = "MLR"),
  ml_expected = cfa(model, data, estimator = "MLM"),
  ml_unadjusted = cfa(model, data),
  gls_unadjusted = given("GLS"),
  unweighted_expected = given("ULS", NACOV = gamma, se = "robust.sem"),
  diagonal_expected = given("DWLS", NACOV = gamma, WLS.V = diag(1 / diag(gamma)), se = "robust.sem"),
  optimal_unadjusted = given("WLS", NACOV = gamma, WLS.V = solve(gamma))
)
rows <- lapply(names(fits), function(name) {
  table <- parTable(fits[[name]])
  table <- table[table$free > 0, ]
  tests <- lavInspect(fits[[name]], "test")
  data.frame(fit = name, term = paste0(table$lhs, table$op, table$rhs), est = table$est,
             se = table$se, criterion = 2 * lavInspect(fits[[name]], "optim")$fx,
             scaling = if (length(tests) > 1) c(tests[[2]]$scaling.factor, NA)[1] else NA)
})
write.csv(do.call(rbind, rows), "factor_model_lavaan.csv", row.names = FALSE)
