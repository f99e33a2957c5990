"""`lasso`, and what `monotone` and `restrict` may hold. Nothing here needs the data."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglm.design.coding import short_call, variable_names
from jaxglm.design.recipe import Recipe
from jaxglm.errors import InputError, check_choice, check_count, is_number, nearest
from jaxglm.formula.syntax import Node
from jaxglm.formula.terms import Formula, Term, term_keys, term_text

DIRECTIONS = {"increasing": 1, "decreasing": -1}


@dataclass(frozen=True)
class Lasso:
    """A penalty for `glm`, as `lasso` makes it. Its attributes are that function's arguments.

    Examples
    --------
    >>> import jaxglm as jg
    >>> jg.lasso(5, free="zone").free
    ('zone',)
    """

    strength: float | tuple[float, ...] | None
    l1_ratio: float
    rule: str
    folds: int | str
    group: str | None
    free: tuple[str, ...]
    seed: int | None


def _strengths(strength: Any) -> float | tuple[float, ...] | None:
    if strength is None:
        return None
    is_path = (
        isinstance(strength, Iterable) and not isinstance(strength, str) and getattr(strength, "ndim", 1) > 0
    )
    values = (
        list(strength) if is_path else [strength.item() if isinstance(strength, np.ndarray) else strength]
    )
    if not values or not all(is_number(value) and value >= 0 for value in values):
        raise InputError(
            f"The lasso's `strength` must be a number that is 0 or more, or a list of them, not {strength!r}."
        )
    return tuple(sorted(set(map(float, values)), reverse=True)) if is_path else float(values[0])


def lasso(
    strength: float | Sequence[float] | np.ndarray | None = None,
    *,
    l1_ratio: float = 1,
    rule: str = "min",
    folds: int | str = 5,
    group: str | None = None,
    free: Sequence[str] | str = (),
    seed: int | None = 0,
) -> Lasso:
    """Describe a lasso, ridge or elastic net, to pass to `glm` as its `penalty`.

    The fit minimises `deviance / 2 + strength * (l1_ratio * sum(|b|) + (1 - l1_ratio) / 2 * sum(b^2))`. A
    factor is penalised on all its levels and `steps` on its jumps, unscaled. Every other column is scaled by
    its standard deviation. So neither base levels nor units change the fit.

    Parameters
    ----------
    strength : float or list of float, optional
        In a Poisson lasso, a level moves only if its claims differ from the model's by more than this. A list
        is a path, from which `rule` chooses. The default is a path of 100 strengths, from the weakest that
        leaves every coefficient at 0 down to a thousandth of it. For a ridge it spans the degrees of freedom.
    l1_ratio : float, default 1
        1 is the lasso, 0 is ridge, and a value between them is an elastic net.
    rule : {"min", "1se", "aic", "bic"}, default "min"
        "min" takes the least cross-validated deviance, and "1se" the strongest penalty within one standard
        error of it. "aic" and "bic" need no folds.
    folds : int or str, default 5
        The number of random folds, or a column that holds each row's fold.
    group : str, optional
        A column, such as the policy, whose rows stay together in a random fold.
    free : str or list of str, optional
        Terms that are not penalised, each as it is written or by its column's name. The intercept never is.
    seed : int or None, default 0
        Seeds the random folds. None gives new ones each time.

    Returns
    -------
    Lasso
        The penalty.

    Raises
    ------
    InputError
        If an argument is out of range.

    References
    ----------
    Zou, H. and Hastie, T. (2005). Regularization and variable selection via the elastic net. *Journal of the
    Royal Statistical Society B* 67(2), 301–320.

    Examples
    --------
    The zones have 3, 8 and 13 claims. Each outer one moves to within 2 claims of its own.

    >>> import jaxglm as jg
    >>> rows = {"y": [3, 8, 13], "zone": list("abc")}
    >>> jg.glm("y ~ zone", rows, penalty=jg.lasso(2)).fitted.round(4).tolist()
    [5.0, 8.0, 11.0]
    """
    if not is_number(l1_ratio) or not 0 <= l1_ratio <= 1:
        raise InputError(f"The lasso's `l1_ratio` must be a number from 0 to 1, not {l1_ratio!r}.")
    check_choice("rule", rule, ("min", "1se", "aic", "bic"))
    if not isinstance(folds, str):
        check_count("folds", folds, 2)
    if group is not None and (not isinstance(group, str) or isinstance(folds, str)):
        raise InputError("The lasso's `group` must name one column, and cannot go with a column of `folds`.")
    if seed is not None:
        check_count("seed", seed, 0)
    names = (free,) if isinstance(free, str) or not isinstance(free, Iterable) else tuple(free)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"The lasso's `free` must list terms by name, not be {free!r}.")
    return Lasso(
        strength=_strengths(strength),
        l1_ratio=float(l1_ratio),
        rule=rule,
        folds=folds if isinstance(folds, str) else int(folds),
        group=group,
        free=names,
        seed=None if seed is None else int(seed),
    )


def check_penalties(penalty: object, monotone: Any, restrict: Any) -> None:
    if penalty is not None and not isinstance(penalty, Lasso):
        raise InputError(
            f"`penalty` must come from `jg.lasso`, as in `penalty=jg.lasso(10)`, not be {penalty!r}."
        )
    examples = {"monotone": (monotone, '{"age": "decreasing"}'), "restrict": (restrict, '{"zone": {2: 1.1}}')}
    for argument, (given, example) in examples.items():
        if given is not None and not (
            isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
        ):
            raise InputError(f"`{argument}` must be a dict by column, such as `{example}`, not {given!r}.")
    for name, direction in (monotone or {}).items():
        check_choice(f"monotone[{name!r}]", direction, DIRECTIONS)


def _squeezed(text: str) -> str:
    return "".join(text.split())


def is_named(node: Node, name: str, columns: Iterable[str]) -> bool:
    """Whether `name` is the variable as it is written, its short name, or the one column of those that it
    reads.
    """
    texts = {node.text, node.title, short_call(node) if node.kind == "call" else node.text}
    return _squeezed(name) in map(_squeezed, texts) or list(columns) == [name]


def _is_term(term: Term, name: str, columns_of: Mapping[str, Iterable[str]]) -> bool:
    if len(term) == 1:
        return is_named(term[0], name, columns_of[term[0].key])
    parts = [part.strip() for part in name.split(":")]
    is_crossed = len(parts) == len(term) and all(
        any(is_named(node, part, columns_of[node.key]) for part in parts) for node in term
    )
    return is_crossed or _squeezed(name) == _squeezed(term_text(term))


def free_terms(penalty: Lasso, recipe: Recipe) -> list[frozenset[str]]:
    """The keys of each term that `free` names."""
    formula = recipe.formula
    columns_of = {node.key: recipe.scope.columns([node], learning=False) for node in formula.variables}
    found = []
    for name in penalty.free:
        named = [term_keys(term) for term in formula.terms if _is_term(term, name, columns_of)]
        if not named and name != "Intercept":
            known = [
                *map(term_text, formula.terms),
                *variable_names(formula.variables, recipe.scope).values(),
            ]
            raise InputError(
                f"The lasso's `free` names `{name}`, which is no term of the model. {nearest(name, known)}"
            )
        found += named
    return found


def _has_term(formula: Formula, name: str) -> bool:
    """Without the data, any name in a variable may be its column."""
    if any(_squeezed(name) == _squeezed(term_text(term)) for term in formula.terms):
        return True
    parts = (
        [name]
        if any(name in node.names for node in formula.variables)
        else [part.strip() for part in name.split(":")]
    )
    return any(
        len(term) == len(parts)
        and all(any(part in node.names or is_named(node, part, ()) for node in term) for part in parts)
        for term in (own[:1] if own[0].calls("s") else own for own in formula.terms)
    )


def for_terms(formula: Formula, penalty: Lasso | None, monotone: Any, restrict: Any) -> dict[str, Any]:
    """The three options, less what they say of terms that a changed `formula` lacks."""

    def kept(given: Mapping[str, Any] | None) -> dict[str, Any] | None:
        return given and {name: value for name, value in given.items() if _has_term(formula, name)}  # type: ignore[return-value]

    if penalty is not None:
        penalty = dataclasses.replace(
            penalty, free=tuple(name for name in penalty.free if _has_term(formula, name))
        )
    return {"penalty": penalty, "monotone": kept(monotone), "restrict": kept(restrict)}
