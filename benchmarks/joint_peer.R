# R's side of joint.py. Arguments: a folder with rows.csv, the package, and the formulas of the count and of the
# zeros. Each line of input is a setting to fit with, as JSON, or a request for the answer.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
package <- arguments[2]
rows <- read.csv(file.path(folder, "rows.csv"), stringsAsFactors = TRUE)
suppressMessages(library(package, character.only = TRUE))

fit_with <- function(setting) {
  if (package == "pscl") {
    both <- as.formula(paste(arguments[3], sub("~", "|", arguments[4])))
    return(zeroinfl(both, rows, control = zeroinfl.control(reltol = setting$tolerance)))
  }
  control <- glmmTMBControl(parallel = setting$threads, optCtrl = list(rel.tol = setting$tolerance))
  glmmTMB(as.formula(arguments[3]), rows, poisson, ziformula = as.formula(arguments[4]), control = control)
}

# The errors are sorted, since the tools order the coefficients in their own ways.
answer_of <- function(fit) {
  covariance <- if (package == "pscl") vcov(fit) else vcov(fit, full = TRUE)
  list(loglik = logLik(fit), means = fitted(fit), errors = sort(sqrt(diag(covariance)), na.last = TRUE))
}

requests <- file("stdin", "r")
repeat {
  cat("ready\n")
  flush(stdout())
  request <- readLines(requests, 1)
  if (length(request) == 0) break
  request <- jsonlite::fromJSON(request)
  if (is.null(request$answer)) {
    fit <- fit_with(request)
  } else {
    answer <- answer_of(fit)
    for (name in names(answer)) writeBin(as.numeric(answer[[name]]), file.path(folder, paste0(name, ".answer")))
  }
}
