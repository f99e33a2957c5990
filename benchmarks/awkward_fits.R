# R's side of awkward_fits.py: Rscript awkward_fits.R cases.json results.json
# Each case gets R's own start and, failing that, one mean for all. R is also run to a tight tolerance.
suppressMessages({
  library(jsonlite)
  library(MASS)
  library(statmod)
})
paths <- commandArgs(trailingOnly = TRUE)

link_power <- c(log = 0, identity = 1, sqrt = 0.5, inverse = -1)

family_of <- function(case) {
  link <- if (case$link == "power(1/3)") power(1 / 3) else make.link(case$link)
  switch(case$family,
    poisson = poisson(link),
    quasipoisson = quasipoisson(link),
    binomial = binomial(link),
    quasibinomial = quasibinomial(link),
    gaussian = gaussian(link),
    gamma = Gamma(link),
    invgauss = inverse.gaussian(link),
    nb2 = negative.binomial(1 / case$alpha, link),
    # statmod lets a square root's linear predictor go negative, which R's own link does not.
    tweedie = modifyList(tweedie(case$power, link_power[[case$link]]), list(valideta = link$valideta))
  )
}

fit_once <- function(case, rows, control, flat) {
  formula <- as.formula(case$formula)
  rows$first <- rep(weighted.mean(rows$y, rows$w), nrow(rows))
  call <- if (case$family == "nb2" && is.null(case$alpha)) {
    bquote(glm.nb(formula, rows, control = control, link = .(case$link)))
  } else {
    quote(glm(formula, family_of(case), rows, weights = w, control = control))
  }
  if (flat) call$mustart <- quote(first)
  fit <- suppressWarnings(eval(call))
  list(means = unname(fitted(fit)), rank = fit$rank, converged = fit$converged, theta = fit$theta)
}

fits_of <- function(case) {
  rows <- as.data.frame(lapply(case$rows, unlist))
  lapply(list(glm.control(), glm.control(1e-12, 200)), function(control) {
    tryCatch(fit_once(case, rows, control, FALSE), error = function(error) {
      tryCatch(fit_once(case, rows, control, TRUE), error = function(error) NULL)
    })
  })
}

write_json(lapply(read_json(paths[1]), fits_of), paths[2], auto_unbox = TRUE, digits = I(17), null = "null")
