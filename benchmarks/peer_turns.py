"""How penalties.py and joint.py find a peer's quickest setting, and take turns with it."""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import harness
import worker
from speed import SETTLING_SECONDS, Ask, Trial, best_of, own_process


class Contest(NamedTuple):
    """`name` is that of the file of results. `tools` has `Jaxglm`, `InR`, `PEERS` and `TITLES`.

    If jaxglm `shares_setup`, its answer comes with what a peer needs to do the same work.
    """

    name: str
    tools: ModuleType
    try_settings: Callable[..., list[Trial]]
    shares_setup: bool = False


def verdict(trial: Trial) -> str:
    gaps = ", ".join(f"{measure} {size:.0e}" for measure, size in trial.gaps.items())
    return f"{'agrees' if trial.agrees else 'DIFFERS'} ({gaps})"


def try_in_order(
    variants: Sequence[dict], tolerances: Sequence, attempt: Callable[[dict], Trial]
) -> list[Trial]:
    """Each variant, from the loosest tolerance that may agree."""
    trials = []
    for variant in variants:
        for position, tolerance in enumerate(tolerances):
            trials.append(attempt(variant if tolerance is None else {**variant, "tolerance": tolerance}))
            if trials[-1].agrees:
                tolerances = tolerances[position:]
            # A tighter tolerance would only be slower.
            if any(trial.agrees and trial.seconds <= trials[-1].seconds for trial in trials):
                break
    return trials


def turn(ask: Ask, setting: dict) -> float:
    time.sleep(SETTLING_SECONDS)
    return ask(worker.turn, setting)


def beside_peers(contest: Contest, case: str, peers: list[str], arguments: argparse.Namespace) -> bool:
    """Print and save a result for each peer. True if all of them agree."""
    all_agree = True
    with harness.empty_cache(), own_process() as ask:
        rows = ask(worker.hold, contest.tools.Jaxglm, case, arguments.shrink)
        first, memory, answer = ask(worker.attempt, {})
        ours, *shared = answer if contest.shares_setup else [answer]
        print(f"{case}: {rows:,} rows, first call {first:.2f} s, adding {memory:.0f} MB", flush=True)
        if not peers:
            times = [turn(ask, {}) for _ in range(arguments.turns)]
            print(f"  jaxglm alone: {statistics.median(times):.3f} s", flush=True)
        for peer in peers:
            tool = contest.tools.PEERS[peer]
            print(f"  {peer}", flush=True)
            with own_process() as ask_peer:
                ask_peer(worker.hold, tool, case, arguments.shrink, *shared)
                trials = contest.try_settings(case, peer, ask_peer, ours, arguments)
                best = best_of(trials, ask_peer)
                own = []
                theirs = []
                for number in range(arguments.turns):
                    is_timed = number == 0 and peer in arguments.no_warm_up
                    theirs.append(best.seconds if is_timed else turn(ask_peer, best.setting))
                    own.append(turn(ask, {}))
            result = {
                "title": contest.tools.TITLES[case],
                "rows": rows,
                "jaxglm": {"warm": own, "first": first, "memory": memory},
                "peer": {
                    "name": peer,
                    "warm": theirs,
                    "first": trials[0].seconds,
                    "memory": None if issubclass(tool, contest.tools.InR) else trials[0].memory,
                    "setting": best.setting,
                },
                "ratio": harness.ratios(theirs, own),
                "gaps": best.gaps,
                "agrees": best.agrees,
                "trials": [trial._asdict() for trial in trials],
                **harness.setup(tool.module),
            }
            harness.save(contest.name, f"{case}/{peer}", result, arguments.shrink)
            print(
                f"  {statistics.median(own):.3f} s against {statistics.median(theirs):.3f} s for {peer}: "
                f"{harness.with_range(result['ratio'])} times as fast; {best.setting}; {verdict(best)}",
                flush=True,
            )
            all_agree &= best.agrees
    return all_agree
