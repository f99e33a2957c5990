"""The one place where a solver's status becomes a warning."""

from collections.abc import Iterable

from jaxglm.engine.solvers.objective import Status
from jaxglm.errors import warn


def warn_unless_converged(statuses: Iterable[Status], subject: str, consequence: str) -> str | None:
    """Gives the warning's text too, for a summary to repeat."""
    reasons = dict.fromkeys(status.value for status in statuses if status is not Status.CONVERGED)
    if not reasons:
        return None
    message = f"{subject} did not converge: {'; '.join(reasons)}. {consequence}"
    warn(message)
    return message
