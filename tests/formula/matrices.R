# Writes matrices.json: R's design matrices for a small table. Run from this folder.
library(splines)
i <- 1:24
d <- data.frame(
  y = i %% 5, x = round(3 * sin(i), 3), k = (i * 7) %% 11, z = pmax(0, i - 14),
  a = letters[1 + i %% 2], b = LETTERS[1 + i %% 3], on = i %% 4 < 2
)
formulas <- c(
  "y ~ a * b", "y ~ a / b", "y ~ a + b %in% a", "y ~ 0 + a + b", "y ~ a:b - 1", "y ~ x:a", "y ~ x * a - x",
  "y ~ (a + b + x)^2", "y ~ a * b * x - a:b:x", "y ~ . - k", "y ~ b:a + a", "y ~ 0 + x:a + b", "y ~ on * x",
  "y ~ I(k^2) + I(-k^2) + I(2^-x) + I(k %/% 3 + k %% 4) + I(-k %% 4)",
  "y ~ I(k > 3 & x < 1 | !on) + I(!k %in% c(1, 2, 3)) + I(k %in% 2:5)",
  "y ~ ifelse(a == 'a', x, 0) + pmin(k, 5) + pmax(x, 0, z) + log(k + 1, 2) + sqrt(abs(x))",
  "y ~ cut(k, c(0, 3, 7, 10), include.lowest = TRUE) + cut(x, 3) + cut(z, c(0, 5, Inf), right = FALSE)",
  "y ~ cut(x, quantile(x), include.lowest = TRUE)", "y ~ interaction(a, b)",
  "y ~ relevel(factor(b), ref = 'C') + as.factor(k %% 3)", "y ~ factor(b, levels = c('B', 'C', 'A'))",
  "y ~ poly(x, 3) + poly(k, 2, raw = TRUE) + scale(z)", "y ~ ns(x, 4) + ns(k, knots = c(3, 6)):a",
  "y ~ ns(x, df = 3, Boundary.knots = c(-2, 2))", "y ~ bs(x, df = 6) + bs(k, degree = 1, knots = 4)",
  "y ~ bs(z, df = 5)", "y ~ ns(z, df = 3)"
)
matrices <- lapply(formulas, function(f) unname(t(model.matrix(as.formula(f), d)[seq(1, 24, 2) + 0:1, ])))
jsonlite::write_json(list(data = as.list(d), matrices = setNames(matrices, formulas)), "matrices.json", digits = 10)
