# The steps of seven_steps.py. Each line of output is a step, a kind of figure, and the figures.
library(splines)
show <- function(step, kind, figures) cat(step, kind, format(figures, digits = 12), "\n")
answer <- function(step, estimates, covariance) {
  show(step, "estimates", estimates)
  show(step, "errors", sqrt(diag(covariance)))
}
answer_of <- function(step, fit) answer(step, coef(fit), vcov(fit))

cars <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- glm(numclaims ~ factor(agecat) + area + veh_body + veh_value + offset(log(exposure)), poisson, cars)
printed <- capture.output(summary(fit))
answer_of("tariff", fit)
answer_of("spline", update(fit, . ~ . - veh_value + ns(veh_value, 4)))
answer_of("interaction", update(fit, . ~ . + gender * factor(agecat)))
show("anova", "statistics", drop1(fit, test = "Chisq")$LRT[-1])
overdispersed <- MASS::glm.nb(formula(fit), cars)
answer_of("nb2", overdispersed)
show("nb2", "statistics", 1 / overdispersed$theta)
claims <- cars[cars$numclaims > 0, ]
answer_of("gamma", glm(claimcst0 / numclaims ~ area + gender, Gamma("log"), claims, weights = numclaims))
mixed <- glmmTMB::glmmTMB(numclaims ~ area + offset(log(exposure)) + (1 | veh_body), cars, poisson)
answer("glmm", glmmTMB::fixef(mixed)$cond, vcov(mixed)$cond)
show("glmm", "statistics", glmmTMB::VarCorr(mixed)$cond$veh_body[1])
