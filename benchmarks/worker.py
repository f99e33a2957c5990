"""What runs in a tool's own process. That holds one case's table from `start` until it ends."""

import statistics
import time
import warnings

from cases import CASES
from memory import PeakMemory
from tools import PEERS, Answer, Jaxglm, uses_cell_totals

_FEWEST_ROWS = 1_000
_TURN_SECONDS = 0.3
_tool = None


def start(name: str, tool: str, shrink: int, setting: dict) -> int:
    """Build the table and import the tool, untimed. Gives the number of rows."""
    global _tool
    case = CASES[name]
    frame = case.build(max(case.rows // shrink, _FEWEST_ROWS))
    _tool = (Jaxglm if tool == "jaxglm" else PEERS[tool])(case, frame)
    warnings.simplefilter("ignore")
    if case.earlier:
        _tool.start_from(case.earlier(len(frame)), **setting)
    return len(frame)


def hold(kind: type, *arguments) -> int:
    """As `start`, for a tool that builds its own table."""
    global _tool
    _tool = kind(*arguments)
    warnings.simplefilter("ignore")
    return len(_tool.frame)


def attempt(setting: dict) -> tuple[float, float, Answer]:
    """One call's seconds, the MB that it adds to this process, and its answer."""
    with PeakMemory() as memory:
        began = time.perf_counter()
        answer = _tool.fit(**setting)
        seconds = time.perf_counter() - began
    return seconds, memory.added, answer()


def turn(setting: dict) -> float:
    """The seconds of one call, or the median of several if they are short."""
    times: list[float] = []
    while sum(times) < _TURN_SECONDS:
        began = time.perf_counter()
        _tool.fit(**setting)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def on_cell_totals(setting: dict) -> bool:
    return uses_cell_totals(lambda: _tool.fit(**setting))


def response():
    return _tool.frame[_tool.case.response].to_numpy()
