# R's side of speed.py. Arguments: a folder with rows.csv, the formula, and the columns that are factors.
# Each line of input is a tolerance to fit with, or "answer". It ends when the input does.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(file.path(arguments[1], "rows.csv"))
for (name in arguments[-(1:2)]) rows[[name]] <- factor(rows[[name]])
requests <- file("stdin", "r")
repeat {
  cat("ready\n")
  flush(stdout())
  request <- readLines(requests, 1)
  if (length(request) == 0) break
  if (request == "answer") {
    writeBin(unname(c(errors[2:4], fitted(fit))), file.path(arguments[1], "answer"))
  } else {
    fit <- glm(as.formula(arguments[2]), poisson, rows, epsilon = as.numeric(request), model = FALSE)
    errors <- sqrt(diag(vcov(fit)))
  }
}
