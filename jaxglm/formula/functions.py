"""The fixed list of functions that a formula may call."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from jaxglm.data.columns import is_missing, logical
from jaxglm.formula import arithmetic, contrasts, factors, splines, steps, text
from jaxglm.formula.scan import Scan
from jaxglm.formula.smooths import calls as smooths
from jaxglm.formula.splines import State
from jaxglm.formula.syntax import Node
from jaxglm.formula.values import (
    Misuse,
    Value,
    as_vector,
    elementwise,
    flag,
    ifelse,
    is_column,
    numbers,
    sequence,
)

_SHARE_ROUNDING = 1e-12  # `seq(0, 1, by)` can end just above 1
_ABSENT = object()  # None is R's `NA`


class Function(NamedTuple):
    """With `learn`, a call first sees every row, and `apply` takes its state and the columns.

    A function that `summarises` gives a constant, which the fit keeps. `argument` says what it does with a
    column. A basis gives several columns that make a curve in one number, and a periodic function `recurs`.
    """

    apply: Callable[..., Value]
    learn: Callable[..., State] | None = None
    summarises: bool = False
    argument: Literal["number", "levels", "converted", "passed on", "branches", "term", "any"] = "number"
    is_basis: bool = False
    recurs: bool = False
    takes_many_columns: bool = False
    makes_missing: bool = False
    """Whether a value outside its breaks or levels is missing, where elsewhere that is a failure."""
    keeps_name: bool = False
    """Whether its coefficients are named after its column."""
    extrapolates: Callable[[State, np.ndarray], np.ndarray] | None = None
    """Which values lie where it can run far off, so that a prediction should warn."""
    review: Callable[..., State] | None = None
    """For a call that learns nothing: sees its node and all rows, and gives any arguments to replace."""
    drops_names: bool = False
    """Whether its arguments' names are only labels, so that their order alone counts."""
    learn_last: Callable[..., State] | None = None
    """In place of `learn`, for a term that learns from the fitted rows alone.

    It gets a `Sample` and its text first.
    """


UNLISTED = Function(lambda *_: None, argument="any", recurs=True)
"""What is known of a user's own function, and of anything that is no call."""


def function_of(node: Node) -> Function:
    return FUNCTIONS.get(node.value, UNLISTED) if node.kind == "call" else UNLISTED


def _row_by_row(function: Callable[[np.ndarray], np.ndarray]) -> Function:
    return Function(lambda x: elementwise(function, x))


def _either(name: str, value: Value, x: Value) -> Value:
    """The one argument, under R's `name` or as `x`, which saved formulas may hold."""
    if value is not _ABSENT and x is not _ABSENT:
        raise Misuse(f"give `{name}` or `x`, not both")
    if value is _ABSENT and x is _ABSENT:
        raise Misuse(f"it needs `{name}`")
    return x if value is _ABSENT else value


def _distribution(function: Callable[[np.ndarray], np.ndarray]) -> Function:
    return Function(lambda q=_ABSENT, *, x=_ABSENT: elementwise(function, _either("q", q, x)))


def _quantile_function(function: Callable[[np.ndarray], np.ndarray]) -> Function:
    return Function(lambda p=_ABSENT, *, x=_ABSENT: elementwise(function, _either("p", p, x)))


def _log(x: Value, base: Value = None) -> Value:
    return (
        elementwise(np.log, x) if base is None else elementwise(lambda x, b: np.log(x) / np.log(b), x, base)
    )


def _extreme(strict: np.ufunc, lenient: np.ufunc) -> Function:
    def apply(first: Value, *others: Value, na_rm: Value = False) -> Value:
        choose = lenient if flag("na.rm", na_rm) else strict
        return elementwise(lambda *x: functools.reduce(choose, x), first, *others)

    return Function(apply)


def _cbind(first: Value, *others: Value) -> np.ndarray:
    return elementwise(lambda *x: np.column_stack(np.broadcast_arrays(*x)), first, *others)


def _check_na_rm(x: Scan, na_rm: Value) -> None:
    if not flag("na.rm", na_rm) and x.has_missing():
        raise Misuse("there are missing values, so the result is missing too; write `na.rm = TRUE`")


def _summary(statistic: Callable[[Scan], float], second_argument: str | None = None) -> Function:
    """`second_argument` is the refusal of one without a name, where R's is not `na.rm`."""

    def learn(x: Scan, na_rm: Value = True) -> State:
        _check_na_rm(x, na_rm)
        return {"value": statistic(x)}

    def learn_alone(x: Scan, *others: Value, na_rm: Value = True, **named: Value) -> State:
        if others or any(not "na.rm".startswith(name) for name in named):
            raise Misuse(f"it takes one column and `na.rm`; {second_argument}")
        return learn(x, next(iter(named.values()), na_rm))

    return Function(lambda state: state["value"], learn if second_argument is None else learn_alone, True)


def _learn_quantile(
    x: Scan, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: Value = True, names: Value = True, type: Value = 7
) -> State:
    _check_na_rm(x, na_rm)
    flag("names", names)
    if type != 7:
        raise Misuse("only `type = 7` is supported; for another, write out the numbers")
    shares = numbers(as_vector(probs))
    if not ((shares >= 0) & (shares <= 1 + _SHARE_ROUNDING)).all():
        raise Misuse("`probs` must lie from 0 to 1")
    return {"value": x.quantiles(np.minimum(shares, 1))}


def _quantile(state: State) -> Value:
    return tuple(state["value"]) if len(state["value"]) > 1 else state["value"][0]


_FACTOR = Function(
    factors.apply_factor, factors.learn_factor, argument="levels", makes_missing=True, keeps_name=True
)
_NUMERIC = Function(factors.apply_as_numeric, factors.learn_as_numeric, argument="converted")
_SMOOTH = Function(smooths.apply_smooth, argument="term", is_basis=True, takes_many_columns=True)
_MATHEMATICS = {
    **{name: getattr(np, name) for name in "log2 log10 log1p exp expm1 sqrt abs sign floor trunc".split()},  # noqa: SIM905
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "ceil", "square")},
    "ceiling": np.ceil,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
}

FUNCTIONS: dict[str, Function] = {
    **{name: _row_by_row(function) for name, function in _MATHEMATICS.items()},
    **{name: _row_by_row(getattr(np, name))._replace(recurs=True) for name in ("sin", "cos", "tan")},
    "plogis": _distribution(special.expit),
    "pnorm": _distribution(special.ndtr),
    "qlogis": _quantile_function(special.logit),
    "qnorm": _quantile_function(special.ndtri),
    "factor": _FACTOR,
    "as.factor": _FACTOR._replace(apply=factors.apply_as_factor),
    "ordered": _FACTOR._replace(learn=factors.learn_ordered),
    "as.ordered": _FACTOR._replace(learn=lambda x: {}),
    "addNA": Function(factors.apply_factor, factors.learn_add_na, argument="levels"),
    "unclass": _NUMERIC._replace(learn=factors.learn_unclass),
    "paste": Function(text.paste, argument="levels"),
    "paste0": Function(text.paste0, argument="levels"),
    "substr": Function(text.substr, argument="levels"),
    "substring": Function(text.substring, argument="levels"),
    "findInterval": Function(arithmetic.find_interval),
    "C": _FACTOR._replace(apply=contrasts.apply_contrast, learn=contrasts.learn_contrast),
    **{f"contr.{kind}": Function(functools.partial(contrasts.for_levels, kind)) for kind in contrasts.KINDS},
    "contr.treatment": Function(contrasts.treatment),
    "contr.poly": Function(contrasts.polynomial),
    **dict.fromkeys(["as.numeric", "as.double"], _NUMERIC),
    **dict.fromkeys(["pmin", "minimum"], _extreme(np.minimum, np.fmin)),
    **dict.fromkeys(["pmax", "maximum"], _extreme(np.maximum, np.fmax)),
    **dict.fromkeys(["ifelse", "where"], Function(ifelse, argument="branches")),
    "as.integer": _NUMERIC._replace(apply=lambda state, x: elementwise(np.trunc, _NUMERIC.apply(state, x))),
    "as.character": Function(factors.as_character, argument="levels"),
    "I": Function(lambda x: x, argument="passed on"),
    "log": Function(_log),
    "round": Function(arithmetic.round_),
    "is.na": Function(lambda x: logical(is_missing(x)) if is_column(x) else x is None, argument="any"),
    "c": Function(
        lambda *items: tuple(item for vector in items for item in as_vector(vector)), drops_names=True
    ),
    "seq": Function(sequence),
    "unique": Function(lambda x: tuple(dict.fromkeys(as_vector(x)))),
    "cbind": Function(_cbind, drops_names=True),
    "relevel": Function(factors.relevel, argument="levels", keeps_name=True, review=factors.review_relevel),
    "group": Function(factors.apply_factor, factors.learn_group, argument="levels"),
    "interaction": Function(
        factors.apply_interaction, factors.learn_interaction, argument="levels", takes_many_columns=True
    ),
    "cut": Function(factors.apply_cut, factors.learn_cut, makes_missing=True),
    "ns": Function(splines.apply_ns, splines.learn_ns, is_basis=True),
    "bs": Function(splines.apply_bs, splines.learn_bs, is_basis=True, extrapolates=splines.beyond_boundary),
    "poly": Function(splines.apply_poly, splines.learn_poly, is_basis=True, takes_many_columns=True),
    "polym": Function(splines.apply_poly, splines.learn_polym, is_basis=True, takes_many_columns=True),
    "s": _SMOOTH._replace(learn_last=smooths.learn_s),
    "te": _SMOOTH._replace(learn_last=functools.partial(smooths.learn_product, False)),
    "ti": _SMOOTH._replace(learn_last=functools.partial(smooths.learn_product, True)),
    "steps": Function(steps.apply_steps, argument="term", learn_last=steps.learn_steps),
    "list": Function(lambda **named: named),
    "scale": Function(splines.apply_scale, splines.learn_scale),
    "mean": _summary(Scan.mean, "`trim` is not supported"),
    "sd": _summary(lambda x: x.spread(x.mean())),
    "min": _summary(lambda x: x.range()[0], "for the least in each row, write `pmin`"),
    "max": _summary(lambda x: x.range()[1], "for the greatest in each row, write `pmax`"),
    "median": _summary(lambda x: x.quantiles([0.5])[0]),
    "quantile": Function(_quantile, _learn_quantile, True),
}
