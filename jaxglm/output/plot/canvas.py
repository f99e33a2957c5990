"""What all pictures share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxglm.data.labels import label_text
from jaxglm.errors import InputError, missing_extra
from jaxglm.runtime.garbage import collector_paused

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE = "#2b6cb0"
ORANGE = "#dd6b20"
GREY = "#c9ced6"


@collector_paused()
def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise missing_extra("A plot", "matplotlib", "plot") from error


def axes_for(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    if ax is None:
        require_matplotlib()
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(label: object, most: int = 40) -> str:
    """A user's text, shortened, that matplotlib will not read as mathematics or leave out of a legend."""
    text = label_text(label)
    if text.startswith("_"):
        text = "\N{ZERO WIDTH SPACE}" + text
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def expect(value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"This plot needs a fit or the result of `{source}`, not a {type(value).__name__}.")
