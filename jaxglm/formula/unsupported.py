"""What R users write that a formula here cannot hold, each with what to write instead."""

_COLUMN_FIRST = "Compute the column first, and put it in the data."
_NEST = "Nest the calls, as in `log(abs(x))`."
_CHOOSE = "Write `ifelse(test, yes, no)`."
_NAME_ALONE = "Write the column's name alone, and pass its table as the data."
_NO_MATRICES = "Write the products as terms, such as `a:b`, or compute the columns first."
_OWN_FUNCTION = "Pass a Python function in `env`, and call it by name."

SYMBOLS = {
    "$": _NAME_ALONE,
    "@": _NAME_ALONE,
    "[": "Give each column a name in the data. To fit some of the rows, use `subset=`.",
    "{": "For arithmetic, write `I(...)`.",
    "\\": _OWN_FUNCTION,
    "::": "Write the function's name without its package.",
    "|>": _NEST,
    "%>%": _NEST,
    "%o%": _NO_MATRICES,
    "%*%": _NO_MATRICES,
    "%x%": _NO_MATRICES,
}
OTHER_OPERATOR = "The operators between percent signs are `%%`, `%/%` and `%in%`."
KEYWORDS = {"if": _CHOOSE, "function": _OWN_FUNCTION}

_SMOOTH = "For a smooth curve, write `s(x)`, or `ns(x, 4)`, which has no penalty."
_CALLS = {
    ("lo", "pspline", "rcs", "pb"): _SMOOTH,
    ("t2",): "For a smooth surface, write `te(x, z)`.",
    ("Error", "frailty"): "For a random effect, write `(1 | group)` and fit with `jg.glmm`.",
    ("strata",): "For a level in each stratum, write `factor(group)`.",
    ("cluster",): 'For clustered standard errors, use `fit.vcov(cluster="group")`.',
    ("Surv",): "For a constant hazard, fit `event ~ ... + offset(log(time))` as a Poisson model.",
    ("if_else", "case_when", "switch"): _CHOOSE,
    ("droplevels",): "Write `factor(x)`. A term leaves out its unused levels anyway.",
    ("reorder",): "Write `factor(x, levels = c(...))`.",
    ("rep", "gl", "lag", "diff", "cumsum", "rank", "ave", "seq_along", "seq_len"): _COLUMN_FIRST,
    ("as.matrix", "matrix", "model.matrix", "outer"): "Write each column as a term.",
    ("as.Date",): 'Compare the column with text, as in `(start >= "2024-06-01")`.',
    ("offset",): "Add an offset on its own, with `+`.",
}
CALLS = {name: advice for names, advice in _CALLS.items() for name in names}
