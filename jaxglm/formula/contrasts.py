"""`C()` and the `contr.` functions, which say how a factor's levels are to be coded."""

import dataclasses
from dataclasses import dataclass

from jaxglm.data.columns import Factor
from jaxglm.errors import is_number, listing
from jaxglm.formula.factors import apply_factor, learn_factor
from jaxglm.formula.scan import Scan
from jaxglm.formula.splines import State, whole
from jaxglm.formula.values import Misuse, Value, as_vector, numbers

KINDS = ("treatment", "SAS", "sum", "helmert", "poly")


@dataclass(frozen=True)
class ContrastChoice:
    """What a formula asked for. With no `kind`, an ordered factor gets "poly" and any other "treatment".

    `base` is a level's place, counted from 1, or its label. `count` is the number of levels, if it was given.
    """

    kind: str | None = None
    how_many: int | None = None
    base: int | str | None = None
    scores: list[float] | None = None
    count: int | None = None


def _with_options(choice: ContrastChoice, base: Value, scores: Value) -> ContrastChoice:
    if base is not None:
        if choice.kind not in (None, "treatment"):
            raise Misuse(f"`base` belongs to `contr.treatment`, not to `contr.{choice.kind}`")
        level = base if isinstance(base, str) else whole("base", base, 1)
        choice = dataclasses.replace(choice, kind="treatment", base=level)
    if scores is not None:
        if choice.kind not in (None, "poly"):
            raise Misuse(f"`scores` belongs to `contr.poly`, not to `contr.{choice.kind}`")
        points = numbers(as_vector(scores)).tolist()
        if len(set(points)) < len(points) or not all(map(is_number, points)):
            raise Misuse("`scores` must be finite numbers that all differ")
        choice = dataclasses.replace(choice, kind="poly", scores=points)
    return choice


def for_levels(kind: str, n: Value) -> ContrastChoice:
    """As in `contr.sum(4)`, where `n` is the number of levels or their labels."""
    levels = as_vector(n)
    return ContrastChoice(kind, count=len(levels) if len(levels) > 1 else whole("n", levels[0], 2))


def treatment(n: Value, base: Value = None) -> ContrastChoice:
    return _with_options(for_levels("treatment", n), base, None)


def polynomial(n: Value, scores: Value = None) -> ContrastChoice:
    return _with_options(for_levels("poly", n), None, scores)


def _chosen(contr: str | ContrastChoice | None) -> ContrastChoice:
    if not isinstance(contr, str):
        return contr or ContrastChoice()
    kind = contr.removeprefix("contr.")
    if kind not in KINDS:
        raise Misuse(f"`{contr}` is not supported; choose from {listing(f'contr.{kind}' for kind in KINDS)}")
    return ContrastChoice(kind)


def learn_contrast(
    x: Scan,
    contr: Value = None,
    how_many: Value = None,
    *,
    base: Value = None,
    scores: Value = None,
    levels: Value = None,
    labels: Value = None,
    ordered: Value = False,
) -> State:
    if contr is not None and not isinstance(contr, str | ContrastChoice):
        # `C` takes the arguments of `factor` too, where levels and labels come second and third.
        if levels is None:
            levels = contr
            labels = how_many if labels is None else labels
        else:
            labels = contr
        contr = how_many = None
    choice = _with_options(_chosen(contr), base, scores)
    if how_many is not None:
        choice = dataclasses.replace(choice, how_many=whole("how.many", how_many, 1))
    state = learn_factor(x, levels=levels, labels=labels, ordered=ordered)
    return state if choice == ContrastChoice() else {**state, "contrast": vars(choice)}


def relabelling(state: State) -> State:
    """The part of a call's state that may change the labels, and not only their coding."""
    return {name: value for name, value in state.items() if name != "contrast"}


def apply_contrast(state: State, x: Value) -> Factor:
    factor = apply_factor(relabelling(state), x)
    return dataclasses.replace(factor, contrast=state.get("contrast"))
