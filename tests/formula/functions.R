# Writes functions.json: what R's functions give on awkward values. Run from this folder.
library(splines)
invisible(Sys.setlocale("LC_COLLATE", "C"))
i <- 1:24
d <- data.frame(
  x = round(3 * sin(i), 3), k = as.integer((i * 7) %% 11), z = as.integer(i %% 3),
  v = c(0.15, 0.25, 0.35, 2.45, 2.675, -0.15, -2.5, 0.5, 1.005, 150, 250, -1250, 1e15 + 0.5, 1e-5, 1e-4, 1 / 3,
        0.1 + 0.2, 3e9, 123456789012, 1e16, NA, 0, 100000.1, -1234.5678),
  zip = rep(c(100000L, 11122L, 2000000L, NA, 950L, 11199L), 4), a = letters[1 + i %% 2],
  g = rep(c("north", "south", NA, "\u00e5s"), 6), code = rep(c("10", "20", "05"), 8), on = i %% 4 < 2
)
d$cover <- rep(c("None", "Full", NA), 8)
d$f <- factor(rep(c("low", "high", "top"), 8), c("low", "mid", "high", "top"))
bands <- "cut(k, c(-1, 3, 3.5, 7, 10, 20))"
expressions <- c(
  sprintf("round(v, %s)", c(-2, -1, 0, 1, 2, 3, 1.6, 14, 20)), "round(dig = 1, v)", "round(k / 20 + 0.05, 1)",
  sprintf(c("as.numeric(%s)", "unclass(%s)", "as.integer(factor(%s))", "as.numeric(as.factor(%s))",
            "as.numeric(ordered(%s))", "as.numeric(as.ordered(%s))", "as.numeric(interaction(%s, a))",
            "as.numeric(interaction(%s, a, drop = TRUE))"), bands),
  "as.numeric(f)", "unclass(f)", "unclass(k)", "as.numeric(factor(code))", "as.numeric(code)", "as.numeric(factor(on))",
  "as.numeric(relevel(f, 'high'))", "as.numeric(relevel(f, 3))", "as.numeric(relevel(factor(f), 3))",
  "as.numeric(addNA(zip))", "as.numeric(factor(zip, exclude = NULL))", "as.numeric(factor(k, levels = 12:0))",
  "addNA(g)", "addNA(zip)", "addNA(a, ifany = TRUE)", "addNA(cut(k, c(0, 3, 7)))", "addNA(v > 1)",
  "factor(g, exclude = NULL)", "factor(g, exclude = NA)", "factor(g, ex = 'north')", "factor(zip, exclude = c(950, NA))",
  "factor(g, c(NA, 'south'), c('none', 's'), NULL)", "factor(g, levels = c('south', 'north'), exclude = NULL)",
  "factor(zip, labels = letters6, exclude = NULL)", "factor(z, labels = 'L')", "factor(z, lab = paste0('z', 0:2))",
  "factor(cover, c('None', 'Full'))", "factor(cover, c(NA, 'Full'), exclude = NULL)", "addNA(cover)",
  "ordered(z, levels = 2:0)", "ordered(a, c('b', 'a')) > 'b'", "ordered(k) >= 10", "as.ordered(f)",
  "findInterval(k, c(2, 5, 5, 10))", "findInterval(v, c(-Inf, 0, 150))", "findInterval(k, c(0, 5, 10), right = TRUE)",
  "findInterval(k, c(2, 5, 8), all.inside = TRUE)", "findInterval(k, c(2, 5, 8), left.open = TRUE)",
  "findInterval(k, c(2, 5, 8), TRUE, left = TRUE)", "findInterval(k, c(2, 5, 8), TRUE, TRUE, TRUE)",
  "findInterval(k, c(2, 2, 8, 8), TRUE)", "findInterval(k, c(2, 2, 8, 8), TRUE, left = TRUE)", "findInterval(k, 4)",
  "findInterval(x, quantile(x, p = 1:3 / 4))",
  "paste(v)", "paste(-v / 7)", "paste(zip, g)", "paste0(k, z)", "paste(a, on, 1.5, f, sep = '_')", "paste(v > 1, NA)",
  "substr(zip, 1, 2)", "substr(g, 2, 3)", "substr(g, 0, 1)", "substr(g, 3, 2)", "substr(g, -1, 2.9)", "substr(v, 1, 4)",
  "substring(g, 3)", "substring(f, f = 2, l = 3)", "as.numeric(substr(code, 1, 1))",
  "k %in% seq(length = 4)", "k %in% seq(to = 10, len = 4)", "k %in% seq(2, by = 2, l = 3.2)", "k %in% seq(0, 9, le = 4)",
  "k %in% seq(to = 10, by = 3, length.out = 3)", "k %in% seq(4)", "k %in% c(one = 1, 2)",
  "cut(k, br = c(0, 5, 10), inc = TRUE, r = FALSE)", "log(k + 1, b = 2)", "ifelse(on, n = 1, y = k)",
  "k - mean(zip, na = TRUE)", "cbind(first = k, z)", "scale(k, c = FALSE)",
  "poly(x, k)", "poly(x, k, degree = 3)", "polym(x, k, z, degree = 2)", "poly(x, k, degree = 2, raw = TRUE)",
  "poly(x, deg = 2)", "bs(k, knots = c(4, 12))", "bs(k, kn = c(-2, 4))", "bs(k, knots = c(-3, -2, 4, 12, 15), deg = 1)",
  "bs(k, knots = c(4, 10, 12, 15), int = TRUE)", "ns(k, knots = c(-2, 4))", "ns(k, knots = c(-3, -2, 4))",
  "bs(k, knots = c(4, 12, 15))", "bs(k, knots = c(4, 12:14))", "bs(k, knots = c(4, 12:15))", "bs(k, knots = 12, deg = 1)",
  "ns(x, d = 3, B = c(-2, 2))"
)
letters6 <- letters[1:6]
result <- function(text) {
  value <- eval(str2lang(text), d)
  if (is.factor(value)) {
    labels <- ifelse(is.na(levels(value)), "<NA>", levels(value))
    return(list(labels = labels[as.integer(value)], levels = labels[sort(unique(as.integer(value)))]))
  }
  if (is.character(value)) list(labels = value) else list(numbers = sprintf("%.17g", as.numeric(value)))
}
formulas <- c(
  "~ a %in% (b + c)", "~ (a + d) %in% (b * c - b)", "~ a %in% (b + c) %in% (d + e)", "~ (a + d) / (b + c)",
  "~ b + a %in% (b + c - c)", "~ (a > 1) * b - b", "~ (a > 1 | b == 2):c + (!d)", "~ a >= 1", "~ a %% 2 + b"
)
terms <- lapply(formulas, function(f) labels(terms(as.formula(f))))
data <- c(as.list(d[names(d) != "v"]), list(v = sprintf("%.17g", d$v)))
results <- list(data = data, values = sapply(expressions, result, simplify = FALSE), terms = setNames(terms, formulas))
jsonlite::write_json(results, "functions.json", na = "null", digits = 10)
