# Writes gaps.csv (simulated) and plm's results on it, gaps_plm.csv.
# Run in this folder: Rscript gaps.R. The stored results are from plm 2.6-2.
library(plm)
set.seed(1)
n <- 200
effect <- rnorm(n)
y <- 2 * effect + rnorm(n)
data <- NULL
for (year in 2001:2008) {
  x <- 0.5 * effect + rnorm(n)
  y <- 0.5 * y + x + effect + rnorm(n)
  data <- rbind(data, data.frame(id = 1:n, year = year, y = round(y, 3), x = round(x, 3)))
}
data <- data[runif(nrow(data)) > 0.12, ]
data <- data[order(data$id, data$year), ]
write.csv(data, "gaps.csv", row.names = FALSE)

row <- function(effect, steps) {
  fit <- pgmm(y ~ lag(y, 1) + x | lag(y, 2:99), pdata.frame(data, c("id", "year")),
              effect = effect, model = c("onestep", "twosteps")[steps])
  report <- summary(fit, robust = TRUE)
  data.frame(effect, steps, est = report$coefficients[1:2, 1], se = report$coefficients[1:2, 2],
             j = report$sargan$statistic[[1]], ar1 = report$m1$statistic[[1]],
             ar2 = report$m2$statistic[[1]])
}
results <- rbind(row("individual", 1), row("individual", 2), row("twoways", 2))
write.csv(results, "gaps_plm.csv", row.names = FALSE)
