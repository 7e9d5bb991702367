# Makes growth.csv and growth_lavaan.csv, with lavaan 0.6.14. Run it in this folder.
library(lavaan)
set.seed(1)
n <- 400
draw <- function() (rchisq(n, 6) - 6) / sqrt(12)
site <- sample(c("north", "south"), n, TRUE, c(0.6, 0.4))
level <- 5 + draw()
slope <- 0.5 + 0.1 * (level - 5) + 0.3 * draw()
y <- sapply(0:3, function(t) level + t * slope + 0.05 * (t == 2) + (0.6 + 0.2 * (site == "south")) * draw())
full <- data.frame(round(y, 3))
names(full) <- paste0("y", 1:4)
# Those with a high first value tend to leave.
gaps <- full
gaps$y3[runif(n) < plogis(full$y1 - 6.5)] <- NA
gaps$y4[is.na(gaps$y3) | runif(n) < 0.2] <- NA
gaps$y2[runif(n) < 0.1] <- NA
write.csv(cbind(site, full, setNames(gaps, paste0("m", 1:4))), "growth.csv", row.names = FALSE, na = "")
full$site <- site

curve <- "i =~ 1*y1 + 1*y2 + 1*y3 + 1*y4
          s =~ 0*y1 + 1*y2 + 2*y3 + 3*y4"
one <- "f =~ y1 + y2 + y3 + y4"
fits <- list(
  growth = growth(curve, full, estimator = "MLR"),
  fiml = growth(curve, gaps, estimator = "MLR", missing = "fiml"),
  fiml_plain = growth(curve, gaps, missing = "fiml"),
  fiml_free = cfa(one, gaps, estimator = "MLR", missing = "fiml"),
  groups = cfa(one, full, estimator = "MLR", group = "site", group.equal = "loadings", meanstructure = FALSE),
  published = growth(curve, sample.cov = cov(full[1:4]), sample.mean = colMeans(full[1:4]), sample.nobs = n)
)
measures <- c("chisq", "df", "baseline.chisq", "baseline.df", "cfi", "tli", "rmsea", "srmr", "logl", "aic", "bic")
rows <- lapply(names(fits), function(name) {
  fit <- fits[[name]]
  table <- subset(parTable(fit), free > 0)
  rbind(
    data.frame(fit = name, term = with(table, paste0(lhs, op, rhs, "@", group)), est = table$est, se = table$se),
    data.frame(fit = name, term = measures, est = as.numeric(fitMeasures(fit, measures)), se = NA)
  )
})
equal <- paste(curve, "y1 ~~ v*y1; y2 ~~ v*y2; y3 ~~ v*y3; y4 ~~ v*y4", sep = "\n")
nested <- lavTestLRT(growth(curve, full, estimator = "MLM"), growth(equal, full, estimator = "MLM"), method = "satorra.2000")
rows <- c(rows, list(data.frame(fit = "nested", term = "chisq", est = nested[2, "Chisq diff"], se = NA)))
write.csv(do.call(rbind, rows), "growth_lavaan.csv", row.names = FALSE, quote = FALSE)
