"""What the reader of a tariff's report must be told, in plain words."""

from collections.abc import Iterator

import numpy as np

from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.errors import counted, listing
from jaxglm.models.fit import model_of
from jaxglm.output.pages.fitted_rows import fits_of
from jaxglm.output.pages.review import Review
from jaxglm.output.pages.tables import count, sized_for


def policies(number: float) -> str:
    return f"{count(number)} {'policy' if number == 1 else 'policies'}"


def gaps(review: Review, actual: str | None) -> Iterator[str]:
    """Each kind of row that some figure leaves out, with what goes with it."""
    rows = review.rows
    priced = review.priced

    def note(chosen: np.ndarray, lack: str, outcome: str, amounts: dict[str, np.ndarray]) -> Iterator[str]:
        chosen = chosen & (rows.repeats > 0)
        if not chosen.any():
            return
        totals = {name: review.total(own, chosen) for name, own in amounts.items()}
        held = " and ".join(f"{sized_for(total)(total)} of {name}" for name, total in totals.items() if total)
        number = review.policies(chosen)
        with_them = f", along with {held}" if held else ""
        yield (
            f"{policies(number)} {'has' if number == 1 else 'have'} {lack}. {outcome}{with_them}. "
            f"See {'row' if chosen.sum() == 1 else 'rows'} {listing(rows.index[chosen], 3)} of the data."
        )

    observed = {} if review.check is None else {f"actual `{actual}`": review.check.observed}
    proposed = {"proposed premium": rows.first}
    yield from note(
        ~priced,
        "no proposed premium, because of a missing value or a level that the tariff has no price for",
        "Every figure leaves these out",
        {"current premium": rows.second, **observed},
    )
    yield from note(
        (rows.first == 0) & (rows.exposure > 0), "a proposed premium of 0", "That is no price", {}
    )
    if review.changes is not None:
        outcome = "The comparison of premiums leaves these out"
        yield from note(priced & np.isnan(rows.second), "no current premium", outcome, proposed)
        yield from note(priced & (rows.second == 0), "a current premium of 0", outcome, proposed)
        yield from note(
            (rows.exposure == 0) & review.changes.compared,
            "a current premium but no exposure",
            "The tariff charges nothing for these, which counts as a cut",
            {},
        )
    if review.check is not None:
        outcome = "The check against actual results leaves these out"
        is_unknown = np.isnan(review.check.observed)
        yield from note(priced & is_unknown, f"no value of `{actual}`", outcome, proposed)
        yield from note(priced & ~is_unknown & ~(rows.exposure > 0), "no exposure", outcome, observed)
    elif actual is not None:
        yield f"The tariff was not checked: no policy has a premium, exposure and a value of `{actual}`."


def notes_of(prices: Tariff) -> dict[str, list[str]]:
    """The tariff's notes and its fits' warnings, under what they are about."""
    notes = {"The proposed tariff": list(prices.notes)}
    for name, fit in fits_of(prices).items():
        model = model_of(fit)
        dropped = [f"It left out {counted(rows, 'row')} {why}." for why, rows in model.dropped.items()]
        notes[f"The {name}"] = [*model.notes, *dropped]
    return notes
