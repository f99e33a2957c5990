# R's side of penalties.py. Arguments: a folder with rows.csv and strengths, the case, the formula, and the
# columns that are factors. Each line of input is a setting to fit with, as JSON, or a request for the answer.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
case <- arguments[2]
factors <- arguments[-(1:3)]
rows <- read.csv(file.path(folder, "rows.csv"))
for (name in factors) rows[[name]] <- factor(rows[[name]])
suppressMessages(library(if (case == "smooths") "mgcv" else "glmnet", character.only = TRUE))
if (case != "smooths") {
  strengths <- scan(file.path(folder, "strengths"), quiet = TRUE)
  # glmnet's objective is for each row, and it is given its matrix ready-made.
  lambda <- strengths / nrow(rows)
  x <- do.call(cbind, lapply(rows[factors], function(levels) Matrix::t(Matrix::fac2sparse(levels))))
  shift <- log(rows$Exposure)
}

fit_with <- function(setting) {
  if (case == "smooths") {
    return(bam(as.formula(arguments[3]), poisson, rows, discrete = TRUE, nthreads = setting$threads))
  }
  shared <- list(
    quote(x), quote(rows$ClaimNb),
    family = "poisson", offset = quote(shift), lambda = lambda, standardize = FALSE, thresh = setting$tolerance
  )
  if (case == "path") do.call("glmnet", shared) else do.call("cv.glmnet", c(shared, foldid = quote(rows$fold + 1)))
}

answer_of <- function(fit, place) {
  if (case == "smooths") return(list(means = fitted(fit), deviance = deviance(fit), edf = sum(fit$edf)))
  path <- if (case == "path") fit else fit$glmnet.fit
  means <- predict(path, x, s = lambda[place], newoffset = shift, type = "response")
  answer <- list(means = means, deviance = deviance(path))
  if (case == "folds") answer$held_out <- fit$cvm * nrow(rows)
  answer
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
    answer <- answer_of(fit, request$answer)
    for (name in names(answer)) writeBin(as.numeric(answer[[name]]), file.path(folder, paste0(name, ".answer")))
  }
}
