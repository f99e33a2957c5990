# Prints the limits that tests/actuarial/tariff/test_papers_tables.py expects. Run it from the repository's root.
bus <- read.csv("jaxglm/data/bus.csv")
bus$pair <- (bus$zone + 2 * bus$bus_age) %% 6
fit <- glm(claims ~ factor(zone) + bus_age + offset(log(duration)), poisson, bus, epsilon = 1e-14)
covariances <- list(
  HC0 = sandwich::vcovHC(fit, "HC0"),
  HC1 = sandwich::vcovHC(fit, "HC1"),
  HC3 = sandwich::vcovHC(fit, "HC3"),
  cluster = sandwich::vcovCL(fit, bus$pair, type = "HC0")
)
z <- qnorm(0.975)
limits <- sapply(covariances, function(v) {
  zone <- coef(fit)[2] + c(-z, z) * sqrt(v[2, 2])
  two_years <- 2 * (coef(fit)[8] + c(-z, z) * sqrt(v[8, 8]))
  exp(c(zone, two_years))
})
print(t(limits), digits = 9)
print(c(deviance(fit), sum(residuals(fit, "pearson")^2), logLik(fit), AIC(fit), BIC(fit)), digits = 10)
