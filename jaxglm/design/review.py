"""Raising and warning for what the frames of all blocks found."""

from typing import Protocol, TypeVar

from jaxglm.design.findings import OUTSIDE_SUBSET, Findings, format_messages
from jaxglm.design.selection import MOST_REPEATS
from jaxglm.errors import InputError, counted, listing, warn
from jaxglm.runtime.parts import Parts

R = TypeVar("R", bound="Reviewed")


class Reviewed(Protocol):
    size: int
    findings: Findings


def review(
    frames: Parts[R], missing: str = "drop", allow_empty: bool = False, unseen: str = "raise"
) -> tuple[int, Findings]:
    """Raise and warn for what the frames found. Gives the number of rows kept."""
    rows, found = frames.sum(lambda frame: (frame.size, vars(frame.findings)))
    findings = Findings(**found)
    if findings.errors:
        raise InputError(format_messages(findings.errors)[0])
    for reason, tally in findings.unpriced.items() if unseen == "raise" else ():
        raise InputError(f"The rates have no price for {tally}. {reason}")
    if findings.repeated_rows > MOST_REPEATS:
        raise InputError(
            "`freq_weights` add up to more than 2^53 rows, too many to count. Check that column."
        )
    gaps = listing(f"`{name}` is missing in {tally}" for name, tally in findings.missing.items())
    if missing == "raise" and findings.missing:
        raise InputError(f'{gaps}. Fill them in, or use missing="drop".')
    if not rows and not allow_empty:
        if not findings.dropped:
            raise InputError(
                "The data has no rows, or all `freq_weights` are 0. Check the filter or the file that it "
                "came from."
            )
        if list(findings.dropped) == [OUTSIDE_SUBSET]:
            raise InputError("`subset` is true in no row. Check the condition, and the labels in it.")
        reasons = listing(f"{counted(count, 'row')} {reason}" for reason, count in findings.dropped.items())
        raise InputError(
            f"No rows are left after dropping {reasons}. {gaps + '. ' if gaps else ''}Correct the data, "
            "or leave that column out."
        )
    for message in format_messages(findings.warnings):
        warn(message)
    return rows, findings
