"""Time jaxglm beside its peers, from a data frame to coefficients and standard errors.

    python benchmarks/speed.py [case ...] [--peers glum ...] [--turns 7] [--device gpu]

Each tool has a process of its own, and they take turns. A peer runs at its quickest setting whose answer
agrees with jaxglm's. Each case and peer replaces its own entry in benchmarks/output/speed.json.
"""

import argparse
import contextlib
import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import harness
import numpy as np
import worker
from cases import CASES, Case, chosen
from scipy.special import kl_div
from tools import PEERS, Answer

MEANS_TOLERANCE = 1e-4
ERRORS_TOLERANCE = 5e-3
"""For NB2 with alpha estimated, statsmodels gives observed-information errors where jaxglm follows R."""
SLOPES_TOLERANCE = 0.02
VARIANCE_TOLERANCE = 0.1
"""GPBoost's Laplace approximation is biased, most in the intercept, which is not compared."""
FEWEST_TURNS = 3
TURNS_SECONDS = 10
"""After the fewest turns, another starts only within this time."""
RETIMED_SECONDS = 1.5
"""A quicker trial is timed again, since one short call is a poor guide to the best setting."""
SETTLING_SECONDS = 0.05
"""For the last tool's idle threads to stop spinning."""

Ask = Callable[..., object]


class Trial(NamedTuple):
    setting: dict
    seconds: float
    memory: float
    gaps: dict[str, float]
    agrees: bool


def differences(case: Case, ours: Answer, theirs: Answer, counts: np.ndarray | None) -> dict[str, tuple]:
    """Each measure of the difference between two answers, with the most that it may be."""

    def relative(found, expected) -> float:
        return float(np.max(np.abs(found / expected - 1)))

    if case.group:
        return {
            "slopes": (float(np.abs(ours.slopes - theirs.slopes).max()), SLOPES_TOLERANCE),
            "variance": (relative(theirs.variance, ours.variance), VARIANCE_TOLERANCE),
        }
    if case.has_empty_levels:  # their means tend to 0, and each tool stops somewhere on the way
        deviances = [kl_div(counts, answer.means).sum() for answer in (theirs, ours)]
        return {"deviance": (relative(*deviances), MEANS_TOLERANCE)}
    return {
        "means": (relative(theirs.means, ours.means), MEANS_TOLERANCE),
        "errors": (relative(theirs.errors, ours.errors), ERRORS_TOLERANCE),
    }


def try_settings(case: Case, peer: str, ask: Ask, ours: Answer) -> list[Trial]:
    tool = PEERS[peer]
    counts = ask(worker.response) if case.has_empty_levels else None
    trials: list[Trial] = []
    tolerances = tool.tolerances
    for variant in tool.variants:
        for position, tolerance in enumerate(tolerances):
            setting = variant if tolerance is None else {**variant, "tolerance": tolerance}
            try:
                seconds, memory, theirs = ask(worker.attempt, setting)
            except (np.linalg.LinAlgError, ValueError) as error:
                print(f"  {peer} fails with {setting}: {error}")
                continue
            found = differences(case, ours, theirs, counts)
            agrees = all(gap < most for gap, most in found.values())
            trials.append(Trial(setting, seconds, memory, {k: gap for k, (gap, _) in found.items()}, agrees))
            if agrees and tool.share_a_solver:
                tolerances = tolerances[position:]
            # A tighter tolerance would only be slower.
            if agrees or any(trial.agrees and trial.seconds < seconds for trial in trials):
                break
    return trials


def best_of(trials: list[Trial], ask: Ask) -> Trial:
    agreeing = [trial for trial in trials if trial.agrees]
    if not agreeing:
        return min(trials, key=lambda trial: np.nan_to_num(np.max([*trial.gaps.values()]), nan=math.inf))
    if len(agreeing) == 1:
        return agreeing[0]
    if min(trial.seconds for trial in agreeing) > RETIMED_SECONDS:
        return min(agreeing, key=lambda trial: trial.seconds)
    return min(agreeing, key=lambda trial: ask(worker.turn, trial.setting))


def take_turns(tools: list[tuple[Ask, dict]], most: int) -> list[list[float]]:
    times: list[list[float]] = [[] for _ in tools]
    began = time.perf_counter()
    for turn in range(most):
        if turn >= FEWEST_TURNS and time.perf_counter() - began > TURNS_SECONDS:
            break
        for (ask, setting), own in zip(tools, times, strict=True):
            time.sleep(SETTLING_SECONDS)
            own.append(ask(worker.turn, setting))
    return times


@contextlib.contextmanager
def own_process():
    with harness.new_process() as process:
        yield lambda *call: process.submit(*call).result()


def run_case(name: str, peers: list[str], arguments: argparse.Namespace) -> bool:
    """Print and save a result for each peer. True if all of them agree."""
    case = CASES[name]
    setting = {"device": arguments.device}
    all_agree = True
    with harness.empty_cache(), own_process() as ask:
        rows = ask(worker.start, name, "jaxglm", arguments.shrink, setting)
        first, memory, ours = ask(worker.attempt, setting)
        cell_totals = ask(worker.on_cell_totals, setting)
        print(f"{name}: {rows:,} rows{', on cell totals' if cell_totals else ''}, first call {first:.2f} s")
        if not peers:
            (times,) = take_turns([(ask, setting)], arguments.turns)
            print(f"  jaxglm alone: {statistics.median(times):.3f} s", flush=True)
        for peer in peers:
            with own_process() as ask_peer:
                ask_peer(worker.start, name, peer, arguments.shrink, {})
                trials = try_settings(case, peer, ask_peer, ours)
                if not trials:
                    all_agree = False
                    continue
                best = best_of(trials, ask_peer)
                own, theirs = take_turns([(ask, setting), (ask_peer, best.setting)], arguments.turns)
            result = {
                "title": case.title,
                "rows": rows,
                "cell_totals": cell_totals,
                "is_refit": case.earlier is not None,
                "jaxglm": {"warm": own, "first": first, "memory": memory},
                "peer": {
                    "name": peer,
                    "warm": theirs,
                    "first": trials[0].seconds,
                    "memory": None if peer == "R" else trials[0].memory,  # R is in yet another process
                    "setting": best.setting,
                },
                "ratio": harness.ratios(theirs, own),
                "gaps": best.gaps,
                "agrees": best.agrees,
                "trials": [trial._asdict() for trial in trials],
                **harness.setup(peer),
            }
            file = "speed" if arguments.device is None else f"speed-{arguments.device.replace(':', '')}"
            harness.save(file, f"{name}/{peer}", result, arguments.shrink)
            gaps = ", ".join(f"{measure} {gap:.0e}" for measure, gap in best.gaps.items())
            print(
                f"  {statistics.median(own):.3f} s against {statistics.median(theirs):.3f} s for {peer}: "
                f"{harness.with_range(result['ratio'])} times as fast; {best.setting}; "
                f"{'agrees' if best.agrees else 'DIFFERS'} ({gaps})",
                flush=True,
            )
            all_agree &= best.agrees
    return all_agree


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--peers", nargs="*", choices=PEERS, help="only these; with none, jaxglm runs alone")
    parser.add_argument("--turns", type=int, default=7, help="the most turns; slow cases get fewer")
    parser.add_argument("--device", help="jaxglm's device, such as gpu; results go to a file of their own")
    arguments = parser.parse_args()
    absent = [peer for peer, tool in PEERS.items() if not tool.is_installed()]
    if absent:
        print(f"Not installed, so left out: {', '.join(absent)}")
    verdicts = []
    for name in chosen(arguments.cases):
        case = CASES[name]
        peers = case.peers
        if arguments.peers is not None:
            peers = [peer for peer in (*case.peers, *case.slow_peers) if peer in arguments.peers]
        if peers or not arguments.peers:
            verdicts.append(run_case(name, [peer for peer in peers if peer not in absent], arguments))
    raise SystemExit(not all(verdicts))


if __name__ == "__main__":
    main()
