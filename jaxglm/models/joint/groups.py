"""The random terms on some rows: each row's level and slopes, and whether the data can identify them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxglm.design.coding import Coding
from jaxglm.design.frames import Frame
from jaxglm.design.levels import codes_of
from jaxglm.engine.algebra.effects.structure import Grouped, Structure, TooLarge
from jaxglm.engine.estimation.projection import lies_in_span
from jaxglm.engine.objectives.laplace.scales import GroupScale
from jaxglm.errors import InputError
from jaxglm.formula.terms import Formula, term_keys
from jaxglm.models.grouping import Grouping, find_grouping
from jaxglm.models.prepare import Prepared
from jaxglm.runtime.memory import memory_bytes
from jaxglm.runtime.parts import Parts

_SHARE_OF_MEMORY = 0.5
_MOST_COLUMNS = 30
_ALIASED = 1e-9
_SAME_COVARIANCE = 1e-12
_TAKES_PART = 1e-3
_MOST_PROBED = 3e7


def effect_places(formula: Formula) -> list[list[int]]:
    """For each grouping factor, the places of its effects among the formula's."""
    return [
        [i for i, effect in enumerate(formula.effects) if term_keys(effect.group) == term_keys(group)]
        for group in formula.groups
    ]


def slope_values(codings: Sequence[Coding], frame: Frame) -> np.ndarray:
    """What a group's effects multiply, as columns by rows.

    A level that the fit did not see counts as the first.
    """
    rows = []
    for coding in codings:
        codes = codes_of(coding.variables, frame)
        codes = {
            key: own if coding.variables[key].levels is None else np.maximum(own, 0)
            for key, own in codes.items()
        }
        rows += [
            np.ones((int(coding.formula.intercept), frame.size)),
            *(term.dense(codes, frame.size) for term in coding.terms),
        ]
    return np.vstack(rows)


class TermRows(NamedTuple):
    """One grouping factor.

    Its levels are the sorted `cells` of `grouping`. A plain intercept's `values` are one 1.
    """

    name: str
    effects: list[int]
    columns: list[str]
    grouping: Grouping
    cells: np.ndarray
    members: np.ndarray
    values: np.ndarray


def term_rows(formula: Formula, slopes: Sequence[Coding], frames: Parts[Frame]) -> list[TermRows]:
    found = []
    for group, places in zip(formula.groups, effect_places(formula), strict=True):
        name = formula.effects[places[0]].name
        codings = [slopes[place] for place in places]
        columns = [column for coding in codings for column in coding.names]
        if len(columns) > _MOST_COLUMNS:
            raise InputError(
                f"`{formula.effects[places[-1]].text}` gives each group {len(columns):,} effects, and "
                f"{_MOST_COLUMNS} is the limit. For a factor, write `(1 | {name}:factor)`."
            )
        grouping = find_grouping(frames, group)
        cells, members = np.unique(np.concatenate(frames.gather(grouping.cells)), return_inverse=True)
        values = np.ones((1, 1))
        if columns != ["Intercept"]:
            values = np.hstack(frames.gather(lambda frame, codings=codings: slope_values(codings, frame)))
        found.append(TermRows(name, places, columns, grouping, cells, members, values))
    return found


def structure_of(terms: list[TermRows]) -> Structure:
    try:
        groups = [Grouped(term.members, len(term.cells), len(term.values)) for term in terms]
        return Structure(groups, _SHARE_OF_MEMORY * memory_bytes())
    except TooLarge as error:
        raise InputError(
            f"The random effects would need at least {error.bytes / 1e9:,.0f} GB to factorise, too much of "
            f"this machine's memory. Merge levels of `{terms[error.group].name}`, or drop a crossed term."
        ) from None


def working_scale(
    formula: Formula, slopes: Sequence[Coding], term: TermRows
) -> tuple[GroupScale, np.ndarray]:
    """With the correlated columns made orthonormal, and the matrix that takes their effects back to the
    user's.
    """
    sizes = []
    for place in term.effects:
        sizes += [slopes[place].size] if formula.effects[place].correlated else [1] * slopes[place].size
    roots = []
    for block in np.split(term.values, np.cumsum(sizes)[:-1]):
        root = np.linalg.qr(block.T, "r") / np.sqrt(block.shape[1])
        roots.append(root * np.sign(np.diagonal(root))[:, None])
    to_user = np.linalg.inv(linalg.block_diag(*roots))
    pattern = linalg.block_diag(*(np.tri(size) for size in sizes)) > 0
    return GroupScale(to_user.T @ term.values, pattern), to_user


def _check_slopes(term: TermRows, texts: str) -> None:
    firsts = np.unique(term.members, return_index=True)[1]
    for column, values in zip(term.columns, term.values, strict=True):
        if column != "Intercept" and (values == values[firsts][term.members]).all():
            raise InputError(
                f"In {texts}, `{column}` is constant within every group of `{term.name}`, so its slope "
                "cannot be told from the group's own level. Keep it among the fixed terms alone."
            )
    root = np.linalg.qr(term.values.T, "r")
    if (
        len(root) < len(term.values)
        or (np.abs(np.diagonal(root)) <= _ALIASED * np.linalg.norm(root, axis=0)).any()
    ):
        raise InputError(
            f"The effects of {texts} repeat each other, so their variances cannot be identified. Drop one, "
            "as with `0 +`."
        )


def _check_not_fixed(prepared: Prepared, term: TermRows) -> None:
    """If the fixed terms can fit one arbitrary effect for each level, they can fit any."""
    arbitrary = np.sin(1.0 + term.members) ** 3
    ends = np.cumsum(prepared.frames.gather(lambda frame: frame.size))[:-1]
    for column, values in zip(term.columns, term.values, strict=True):
        probe = arbitrary * values / np.abs(values).max()
        if lies_in_span(prepared.encoded.design, Parts(np.split(probe, ends))):
            what = "mean" if column == "Intercept" else f"coefficient of `{column}`"
            raise InputError(
                f"The fixed terms already give each group of `{term.name}` its own {what}, so the variance "
                "cannot be identified. Drop one of them."
            )


def _is_yes_or_no(prepared: Prepared) -> bool:
    return prepared.options.density.family.takes_trials and all(
        prepared.frames.gather(lambda frame: frame.weight is None or bool((frame.weight == 1).all()))
    )


def check_identified(prepared: Prepared, terms: list[TermRows], has_dispersion: bool) -> None:
    """What can be seen before the fit. `has_dispersion` says whether a row's own spread is estimated."""
    formula = prepared.recipe.formula
    for number, term in enumerate(terms):
        texts = " and ".join(f"`{formula.effects[place].text}`" for place in term.effects)
        count = len(term.cells)
        if count < 2:
            raise InputError(
                f"`{term.name}` has one group, so the variance between groups cannot be identified. Drop "
                f"{texts}."
            )
        if term.columns != ["Intercept"]:
            _check_slopes(term, texts)
        if count == len(term.members) and has_dispersion:
            raise InputError(
                f"Every group of `{term.name}` has one row, so its variance cannot be identified apart from "
                f"the family's dispersion. Drop {texts}, or bring several rows for each group."
            )
        if count == len(term.members) and _is_yes_or_no(prepared):
            raise InputError(
                f"Every group of `{term.name}` has one trial, which cannot show overdispersion, so its "
                f"variance cannot be identified. Drop {texts}, or bring several rows for each group."
            )
        for other in terms[:number]:
            is_same = len(other.cells) == count == len(np.unique(term.members * count + other.members))
            if is_same and set(term.columns) & set(other.columns):
                raise InputError(
                    f"`{term.name}` and `{other.name}` make the same groups, so their variances cannot be "
                    "identified apart. Drop one."
                )
        if count <= prepared.coding.size:
            _check_not_fixed(prepared, term)


def _covariance_products(term: TermRows, scale: GroupScale, probe: np.ndarray) -> Iterator[np.ndarray]:
    """For each free entry of the effects' covariance, its part in the rows' covariance, times `probe`."""
    sums = [np.bincount(term.members, own * probe)[term.members] for own in scale.values]
    for i, j in np.argwhere(scale.pattern):
        yield scale.values[i] * sums[j] + scale.values[j] * sums[i]


def check_distinct(terms: list[TermRows], scales: Sequence[GroupScale]) -> None:
    """Refuses a term whose covariance other terms can give, as `(1 + h | g)` can that of `(1 | g:h)`.

    The information would not show it if the search ended on the boundary.
    """
    width = max(len(term.columns) for term in terms)
    owners = [term for term, scale in zip(terms, scales, strict=True) for _ in range(scale.pattern.sum())]
    rows = len(terms[0].members)
    if len(terms) == 1 or width == 1 or len(owners) * rows > _MOST_PROBED:
        return
    generator = np.random.default_rng(0)
    products = np.zeros((len(owners), len(owners)))
    for _ in range(width + 1):
        probe = generator.normal(size=rows)
        pairs = zip(terms, scales, strict=True)
        found = np.array([own for term, scale in pairs for own in _covariance_products(term, scale, probe)])
        products += found @ found.T
    # An entry that no level shows has no products. The fit itself reports that.
    seen = np.flatnonzero(products.diagonal() > 0)
    sizes = np.sqrt(products.diagonal()[seen])
    values, axes = np.linalg.eigh(products[np.ix_(seen, seen)] / sizes / sizes[:, None])
    names = dict.fromkeys(f"`{owners[i].name}`" for i in seen[np.abs(axes[:, 0]) > _TAKES_PART])
    if values[0] < _SAME_COVARIANCE and len(names) > 1:
        raise InputError(
            f"The effects of {' and '.join(names)} describe the same differences, so their variances cannot "
            "be identified apart. Drop one."
        )
