"""Refusing a model that is too large to fit, before the time or the memory is spent."""

import contextlib
import math
from collections.abc import Iterator, Sequence

from jax.errors import JaxRuntimeError

from jaxglm.design.coding import CodedTerm, Coding
from jaxglm.design.frames import Frame
from jaxglm.engine.matrix.cost import FACTORED_COLUMNS, can_factor, fit_products, least_bytes
from jaxglm.engine.matrix.layout import Layout
from jaxglm.errors import InputError
from jaxglm.runtime.memory import memory_bytes
from jaxglm.runtime.parts import Parts

MAX_PRODUCTS = 6e10
"""Some five minutes of one core."""
JUDGED_ROWS = 200_000
"""Work is counted on this many rows at most, so that no model is refused for the length of its data."""
_STALLING_LEVELS = 8
"""L-BFGS stalls on a large `a * b` once the smaller factor has about this many levels."""
_STACKED_BYTES = 64
"""For each entry of the joint information, whose sums, factor and inverse make some eight copies."""


def _widest_term(coding: Coding) -> CodedTerm:
    """A column of numbers costs far more than a level, so the numbers decide first."""
    return max(coding.terms, key=lambda term: term.columns.shape[::-1])


def _too_large(coding: Coding, reason: str) -> InputError:
    if not coding.terms:
        return InputError(f"This model is too large: {reason}. Fit from a file, which is read in batches.")
    term = _widest_term(coding)
    remedies = []
    if term.columns.shape[1] > 1:
        remedies.append("give its splines fewer degrees of freedom")
    if term.factors:
        remedies.append("merge levels with `group()` or `cut()`")
    remedies.append("use fewer terms and interactions")
    return InputError(
        f"This model is too large: {reason}. `{term.name}` has {len(term.positions):,} of its "
        f"{coding.size:,} coefficients. To fit it, {', or '.join(remedies)}."
    )


def check_work(coding: Coding, layout: Layout, rows: int, solver: str) -> None:
    judged = min(rows, JUDGED_ROWS)
    if fit_products(layout, judged, solver) <= MAX_PRODUCTS:
        return
    reason = "each row has so many pairs of columns that the fit would be far too slow"
    if can_factor(layout) and fit_products(layout, judged, "newton") <= MAX_PRODUCTS:
        reason += ' by L-BFGS, though solver="newton" may manage it'
    raise _too_large(coding, reason)


def check_cost(coding: Coding, layout: Layout, frames: Parts[Frame], rows: int) -> None:
    """Before any row is encoded. It refuses only what no solver could fit."""
    solvers = ["newton", "lbfgs"] if can_factor(layout) else ["lbfgs"]
    check_work(coding, layout, rows, min(solvers, key=lambda solver: fit_products(layout, rows, solver)))
    if frames.on_cluster:  # the memory in question is the workers'
        return
    needed = least_bytes(layout, rows, solvers[0], frames.in_memory)
    if needed > memory_bytes():
        reason = f"it needs at least {needed / 1e9:,.1f} GB of memory, of {memory_bytes() / 1e9:,.1f} GB here"
        if least_bytes(layout, rows, solvers[0], in_memory=False) <= memory_bytes():
            reason += ", unless it is read in batches from a large file"
        raise _too_large(coding, reason)


def check_crossed_factors(coding: Coding, layout: Layout) -> None:
    """Each main effect of `a * b` is nearly a sum of the interaction's columns, which stalls L-BFGS."""
    if can_factor(layout):
        return
    for term in coding.terms:
        if term.numerics or sum(term.contrasts) < 2 or len(term.positions) <= FACTORED_COLUMNS:
            continue
        smaller = sorted(factor.size for factor in term.factors)[:-1]
        if math.prod(smaller) >= _STALLING_LEVELS:
            names = [factor.name for factor in term.factors]
            raise InputError(
                f"`{term.name}` has {len(term.positions):,} coefficients, too many to fit beside its main "
                f"effects. Write `{term.name}` alone in place of `{' * '.join(names)}`, which gives the same "
                "means, or merge levels with `group()`."
            )


@contextlib.contextmanager
def refusing_if_memory_runs_out(coding: Coding) -> Iterator[None]:
    """For what the checks cannot foresee, such as memory that is in other use."""
    try:
        yield
    except (MemoryError, JaxRuntimeError) as error:
        if isinstance(error, JaxRuntimeError) and not any(
            sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory")
        ):
            raise
        raise _too_large(coding, "memory ran out") from error


def check_stacked(codings: Sequence[Coding], layouts: Sequence[Layout]) -> None:
    """Of several formulas on the same rows. Only the widest factor of them all is kept as a diagonal."""
    size = sum(layout.size for layout in layouts)
    dense = size - max(len(layout.wide) for layout in layouts)
    needed = _STACKED_BYTES * dense * size
    if dense <= FACTORED_COLUMNS and needed <= memory_bytes():
        return
    # The widest formula would fit alone, so the next is the one to shorten.
    coding = sorted(codings, key=lambda own: own.size)[-2]
    raise _too_large(
        coding if coding.terms else max(codings, key=lambda own: own.size),
        f"its formulas together need about {needed / 1e9:,.1f} GB of memory, since only one of them can "
        "hold a factor of very many levels",
    )
