# Simulates portfolio.csv and writes R's results on it to results.json. Run it from this folder:
#
#   apt-get install r-base-core r-cran-{mass,statmod,jsonlite,sandwich,mgcv,lme4,glmmtmb}
#   Rscript make.R
#
# A case reads as `getattr(jg, call)(formula, portfolio, family, **options)`.

suppressPackageStartupMessages({
  library(MASS)
  library(statmod)
  library(lme4)
  library(glmmTMB)
})

# The table

simulate_portfolio <- function(n = 400) {
  set.seed(1)
  d <- data.frame(
    policy = sample(100, n, replace = TRUE),
    zone = sample(c("a", "b", "c"), n, replace = TRUE, prob = c(0.5, 0.3, 0.2)),
    x = round(runif(n, -1, 1), 3),
    t = round(runif(n, 0.3, 2), 3),
    w = round(runif(n, 0.5, 3), 2),
    trials = sample(8, n, replace = TRUE)
  )
  eta <- 0.3 * (d$zone == "b") - 0.25 * (d$zone == "c") + 0.35 * d$x
  risk <- exp(rnorm(100, sd = 0.6))[d$policy] * rgamma(n, 3, 3)
  share <- plogis(eta - 1)
  d$claims <- rpois(n, 2 * d$t * exp(eta) * risk)
  d$amount <- round(rgamma(n, 2 * d$w, 2 * d$w) * 10 * exp(eta), 3)
  d$cost <- round(rgamma(n, 2 * rpois(n, d$t * exp(eta)), 0.4), 3)
  d$yes <- rbinom(n, d$trials, share)
  d$any <- rbinom(n, 1, share)
  d$share <- round(rbeta(n, 9 * share, 9 * (1 - share)), 5)
  d
}

write.csv(simulate_portfolio(), "portfolio.csv", row.names = FALSE, quote = FALSE)
# Read back, so that R fits the very digits that the tests read.
d <- read.csv("portfolio.csv", stringsAsFactors = TRUE)
predicted <- d[1:6, ]
tight <- glm.control(epsilon = 1e-15, maxit = 500)

cases <- list()
record <- function(name, formula, family, options, expected, call = "glm") {
  cases[[name]] <<- list(call = call, formula = formula, family = family, options = options, expected = expected)
}
given <- function(...) Filter(Negate(is.null), list(...))

# Fits by glm

fit_glm <- function(formula, family, weights = NULL, start = NULL) {
  arguments <- list(as.formula(formula), family, d, start = start, control = tight)
  if (!is.null(weights)) arguments$weights <- d[[weights]]
  # glm stops on the deviance, which settles long before the coefficients do, so it is restarted.
  for (pass in 1:25) {
    fit <- do.call(glm, arguments)
    arguments$start <- coef(fit)
  }
  fit
}

glm_figures <- function(fit, dispersion = summary(fit)$dispersion) {
  link <- predict(fit, predicted, se.fit = TRUE, dispersion = dispersion)
  list(
    coef = as.list(coef(fit)),
    se = sqrt(diag(vcov(fit, dispersion = dispersion))),
    robust_se = sqrt(diag(sandwich::vcovHC(fit, "HC0"))),
    deviance = deviance(fit),
    null_deviance = fit$null.deviance,
    pearson = sum(residuals(fit, "pearson")^2),
    df_resid = df.residual(fit),
    dispersion = dispersion,
    link = link$fit,
    link_se = link$se.fit,
    response = predict(fit, predicted, type = "response")
  )
}

likelihood <- function(loglik, parameters) list(loglik = loglik, aic = 2 * (parameters - loglik))
own_likelihood <- function(fit) list(loglik = as.numeric(logLik(fit)), aic = AIC(fit))
no_likelihood <- function(fit) list()

# R's gamma and inverse Gaussian likelihoods read a weight as a repeat. In jaxglm it divides the dispersion.
weighted_likelihood <- function(log_density) {
  function(fit) {
    dispersion <- deviance(fit) / nobs(fit) / weights(fit)
    likelihood(sum(log_density(fit$y, fitted(fit), dispersion)), fit$rank + 1)
  }
}
gamma_density <- function(y, mu, phi) dgamma(y, 1 / phi, scale = mu * phi, log = TRUE)
invgauss_density <- function(y, mu, phi) dinvgauss(y, mu, dispersion = phi, log = TRUE)

glm_case <- function(name, formula, family, r_family, weights = NULL, start = NULL,
                     likelihood_of = own_likelihood, link = r_family$link, ...) {
  fit <- fit_glm(formula, r_family, weights, start)
  options <- given(link = link, weights = weights, ...)
  record(name, formula, family, options, c(glm_figures(fit), likelihood_of(fit)))
}

counts <- "claims ~ zone + x + offset(log(t))"
amounts <- "amount ~ zone + x"

glm_case("poisson", "claims ~ zone * x + offset(log(t))", "poisson", poisson())
glm_case("poisson_identity", "claims ~ zone + x + t", "poisson", poisson("identity"),
         start = c(0.3, 1, -0.3, 1, 2))
glm_case("poisson_sqrt", "claims ~ zone + x + offset(t)", "poisson", poisson("sqrt"), start = c(1, 0, 0, 0))
# R's Poisson likelihood takes no rates, and warns of them. That of the counts is the one meant.
suppressWarnings(glm_case(
  "poisson_rate", "claims / t ~ zone + x", "poisson", poisson(), "t",
  likelihood_of = function(fit) likelihood(sum(dpois(d$claims, d$t * fitted(fit), log = TRUE)), fit$rank)
))
glm_case("quasipoisson", counts, "quasipoisson", quasipoisson(), likelihood_of = no_likelihood)
glm_case("quasipoisson_weights", "cost / t ~ zone + x", "quasipoisson", quasipoisson(), "t",
         likelihood_of = no_likelihood)

for (link in c("log", "inverse", "identity")) {
  glm_case(paste0("gamma_", link), amounts, "gamma", Gamma(link))
  glm_case(paste0("gaussian_", link), amounts, "gaussian", gaussian(link), "w")
}
glm_case("gamma_weights", "amount ~ zone + x + offset(t / 4)", "gamma", Gamma("log"), "w",
         likelihood_of = weighted_likelihood(gamma_density))
glm_case("gaussian_offset", "amount ~ zone + x + offset(t)", "gaussian", gaussian())
glm_case("invgauss", amounts, "invgauss", inverse.gaussian("log"))
glm_case("invgauss_weights", amounts, "invgauss", inverse.gaussian("inverse"), "w",
         likelihood_of = weighted_likelihood(invgauss_density))

glm_case("binomial", "any ~ zone + x", "binomial", binomial())
glm_case("binomial_probit", "cbind(yes, trials - yes) ~ zone + x", "binomial", binomial("probit"))
glm_case("binomial_cloglog", "any ~ zone + x + offset(log(t))", "binomial", binomial("cloglog"))
glm_case("binomial_log", "yes / trials ~ zone + x", "binomial", binomial("log"), "trials", c(-1, 0, 0, 0))

# The negative binomial with the variance mu + alpha mu^2

estimated <- glm.nb(as.formula(counts), d, control = glm.control(1e-13, 500))
fit <- fit_glm(counts, negative.binomial(estimated$theta))
alpha <- list(estimate = 1 / estimated$theta, se = estimated$SE.theta / estimated$theta^2)
expected <- c(glm_figures(fit, dispersion = 1), own_likelihood(estimated), list(params = list(alpha = alpha)))
record("nb2", counts, "nb2", list(link = "log"), expected)

fit <- fit_glm(counts, negative.binomial(1 / 0.4))
# logLik counts theta as a parameter even when it is given.
expected <- c(glm_figures(fit, dispersion = 1), likelihood(as.numeric(logLik(fit)), fit$rank))
record("nb2_fixed", counts, "nb2", list(alpha = 0.4), expected)

# Tweedie: statmod's fit, with mgcv's density at the dispersion that maximises it

tweedie_loglik <- function(fit, power) {
  at <- function(log_phi) {
    phi <- exp(log_phi) / weights(fit)
    sum(mapply(function(y, mu, phi) mgcv::ldTweedie(y, mu, power, phi)[1], fit$y, fitted(fit), phi))
  }
  optimize(at, c(-1, 3), maximum = TRUE, tol = 1e-9)$objective
}

costs <- "cost ~ zone + x + offset(log(t))"
glm_case("tweedie", costs, "tweedie", statmod::tweedie(1.6, 0), link = "log", power = 1.6,
         likelihood_of = function(fit) likelihood(tweedie_loglik(fit, 1.6), fit$rank + 1))
glm_case("tweedie_weights", "cost / t ~ zone + x", "tweedie", statmod::tweedie(1.3, 0), "t", link = "log", power = 1.3,
         likelihood_of = function(fit) likelihood(tweedie_loglik(fit, 1.3), fit$rank + 1))
glm_case("tweedie_stable", amounts, "tweedie", statmod::tweedie(2.5, 0), "w", link = "log", power = 2.5,
         likelihood_of = no_likelihood)

# Fits by glmmTMB

# Its optimiser stops some 1e-5 short. Newton's steps on its own exact derivatives finish the fit.
fit_tmb <- function(formula, family) {
  objective <- glmmTMB(as.formula(formula), d, family = family)$obj
  best <- objective$env$last.par.best
  for (pass in 1:5) best <- best - solve(objective$he(best), drop(objective$gr(best)))
  list(best = unname(best), covariance = solve(objective$he(best)), loglik = -as.numeric(objective$fn(best)))
}

# For a fit whose coefficients are followed by the logs of `parameters`. `shift` gives what a random
# effect adds to the link, and its slopes in those logs.
joint_figures <- function(fit, formula, parameters, inverse_link, shift = function(values) 0 * values) {
  frame <- model.frame(as.formula(formula), predicted)
  x <- model.matrix(as.formula(formula), frame)
  own <- seq_len(ncol(x))
  values <- exp(fit$best[-own])
  errors <- sqrt(diag(fit$covariance))
  offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  link <- drop(x %*% fit$best[own]) + offset + sum(shift(values))
  slopes <- cbind(x, matrix(shift(values), nrow(x), length(values), byrow = TRUE))
  params <- Map(function(value, se) list(estimate = value, se = value * se), values, errors[-own])
  figures <- list(
    coef = as.list(setNames(fit$best[own], colnames(x))),
    se = errors[own],
    params = setNames(params, parameters),
    link = link,
    link_se = sqrt(rowSums(slopes %*% fit$covariance * slopes)),
    response = inverse_link(link)
  )
  c(figures, likelihood(fit$loglik, length(fit$best)))
}

record("nb1", counts, "nb1", list(link = "log"), joint_figures(fit_tmb(counts, nbinom1()), counts, "alpha", exp))

# The power is glmmTMB's, 1 + plogis(psi). The rest is glm's at that power, with Pearson's dispersion.
joint <- fit_tmb(costs, glmmTMB::tweedie())
last <- length(joint$best)
power <- list(
  estimate = 1 + plogis(joint$best[last]),
  se = dlogis(joint$best[last]) * sqrt(joint$covariance[last, last])
)
expected <- c(
  glm_figures(fit_glm(costs, statmod::tweedie(power$estimate, 0))),
  likelihood(joint$loglik, last),
  list(params = list(power = power))
)
record("tweedie_estimated", costs, "tweedie", list(link = "log"), expected)

# A normal random intercept
#
# glmer's optimiser and errors are good to about 1e-3, and glmer.nb takes alpha from the Laplace
# approximation. So the likelihood is integrated here on a fine grid and maximised, and glmer checks that.

fit_mixed <- function(log_density, start) {
  x <- model.matrix(~ zone + x, d)
  z <- seq(-8, 8, 0.1)
  loss <- function(p) {
    mu <- outer(d$t * exp(drop(x %*% p[1:4])), exp(exp(p[5] / 2) * z))
    by_policy <- rowsum(matrix(log_density(d$claims, mu, exp(p[6])), nrow(d)), d$policy)
    -sum(log(exp(by_policy) %*% dnorm(z) * 0.1))
  }
  slope <- function(p) apply(diag(1e-5, length(p)), 1, function(h) (loss(p + h) - loss(p - h)) / 2e-5)
  best <- optim(start, loss, slope, method = "BFGS")$par
  for (pass in 1:3) {
    hessian <- optimHess(best, loss, slope)
    best <- best - solve(hessian, slope(best))
  }
  list(best = best, covariance = solve(hessian), loglik = -loss(best))
}

mixed_case <- function(name, family, fit, r_family, parameters, options = list(link = "log")) {
  formula <- paste(counts, "+ (1 | policy)")
  check <- glmer(as.formula(formula), d, r_family, nAGQ = 25)
  stopifnot(abs(c(fixef(check), log(VarCorr(check)$policy[1])) - fit$best[1:5]) < 1e-3)
  half_variance <- function(values) values * (parameters == "variance") / 2
  record(name, formula, family, options, joint_figures(fit, counts, parameters, exp, half_variance), "glmm")
}

start <- c(0.5, 0, 0, 0, -1)
fit <- fit_mixed(function(y, mu, alpha) dpois(y, mu, log = TRUE), start)
mixed_case("glmm_poisson", "poisson", fit, poisson(), "variance")
fit <- fit_mixed(function(y, mu, alpha) dnbinom(y, 1 / alpha, mu = mu, log = TRUE), c(start, -1))
mixed_case("glmm_nb2", "nb2", fit, negative.binomial(exp(-fit$best[6])), c("variance", "alpha"))
fit <- fit_mixed(function(y, mu, alpha) dnbinom(y, 1 / 0.2, mu = mu, log = TRUE), start)
mixed_case("glmm_nb2_fixed", "nb2", fit, negative.binomial(1 / 0.2), "variance", list(alpha = 0.2))

packages <- c("base", "MASS", "statmod", "sandwich", "mgcv", "lme4", "glmmTMB")
versions <- sapply(packages, function(name) format(packageVersion(name)), simplify = FALSE)
results <- list(versions = versions, cases = cases)
jsonlite::write_json(results, "results.json", auto_unbox = TRUE, digits = I(12), pretty = TRUE)
