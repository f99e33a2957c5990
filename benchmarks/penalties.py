"""Time smooths and lasso paths on freMTPL2 beside bam, superglm, glum and glmnet. It needs JAXGLM_SHARED.

    python benchmarks/penalties.py [case ...] [--peers bam ...] [--turns 3] [--no-warm-up glum ...]

Each tool has a process of its own, and they take turns. A peer is first tried at its settings, which warms it
up, and then runs at the quickest whose answer agrees with jaxglm's. With folds, it starts from the setting
that was saved for the path. Each case and peer replaces its own entry in benchmarks/output/penalties.json.
"""

import argparse
import statistics
import time

import harness
import numpy as np
import worker
from penalty_tools import PEERS, TITLES, Answer, InR, Jaxglm
from speed import SETTLING_SECONDS, Ask, Trial, best_of, own_process

MEANS_TOLERANCE = 0.01
"""For a lasso, of the largest relative difference. The peers round a smooth's column and place its knots in
their own ways, so for smooths it is of the root mean square."""
DEVIANCE_TOLERANCE = 1e-4
HELD_OUT_TOLERANCE = 2e-4
"""A fold's strength goes by its share of the exposure in jaxglm, and of the rows in the peers."""
EDF_TOLERANCE = 0.05


def differences(ours: Answer, theirs: Answer) -> dict[str, tuple[float, float]]:
    """Each measure of the difference between two answers, with the most that it may be."""

    def relative(found, expected) -> float:
        # glmnet cuts a path short if it does not converge.
        return float(np.max(np.abs(found / expected - 1))) if np.size(found) == np.size(expected) else np.inf

    found = {"deviance": (relative(theirs.deviance, ours.deviance), DEVIANCE_TOLERANCE)}
    if ours.edf is None:
        found["means"] = (relative(theirs.means, ours.means), MEANS_TOLERANCE)
    else:
        found["means"] = (float(np.sqrt(np.mean((theirs.means / ours.means - 1) ** 2))), MEANS_TOLERANCE)
        found["edf"] = (relative(theirs.edf, ours.edf), EDF_TOLERANCE)
    if ours.held_out is not None:
        found["held-out deviance"] = (relative(theirs.held_out, ours.held_out), HELD_OUT_TOLERANCE)
    return found


def try_setting(ask: Ask, setting: dict, ours: Answer) -> Trial:
    seconds, memory, theirs = ask(worker.attempt, setting)
    found = differences(ours, theirs)
    agrees = all(gap < most for gap, most in found.values())
    trial = Trial(setting, seconds, memory, {name: gap for name, (gap, _) in found.items()}, agrees)
    print(f"    {setting}: {seconds:.2f} s, {verdict(trial)}", flush=True)
    return trial


def verdict(trial: Trial) -> str:
    gaps = ", ".join(f"{measure} {gap:.0e}" for measure, gap in trial.gaps.items())
    return f"{'agrees' if trial.agrees else 'DIFFERS'} ({gaps})"


def saved_setting(case: str, peer: str, shrink: int) -> dict:
    results = harness.load("penalties", harness.OUTPUT if shrink == 1 else harness.TRIAL)
    return results.get(f"{case}/{peer}", {}).get("peer", {}).get("setting", {})


def try_settings(case: str, peer: str, ask: Ask, ours: Answer, arguments: argparse.Namespace) -> list[Trial]:
    tool = PEERS[peer]
    variants = tool.variants
    tolerances = tool.tolerances
    if case == "folds":
        of_path = saved_setting("path", peer, arguments.shrink)
        variants = [{**of_path, **variant} for variant in tool.fold_variants]
        tolerances = tolerances[tolerances.index(of_path.get("tolerance", tolerances[0])) :]
    if peer in arguments.no_warm_up:
        if setting := saved_setting(case, peer, arguments.shrink):
            return [try_setting(ask, setting, ours)]
        variants = variants[:1]
    trials = []
    for variant in variants:
        for position, tolerance in enumerate(tolerances):
            setting = variant if tolerance is None else {**variant, "tolerance": tolerance}
            trials.append(try_setting(ask, setting, ours))
            if trials[-1].agrees:
                tolerances = tolerances[position:]
            # A tighter tolerance would only be slower.
            if any(trial.agrees and trial.seconds <= trials[-1].seconds for trial in trials):
                break
    return trials


def turn(ask: Ask, setting: dict) -> float:
    time.sleep(SETTLING_SECONDS)
    return ask(worker.turn, setting)


def run_case(case: str, peers: list[str], arguments: argparse.Namespace) -> bool:
    """Print and save a result for each peer. True if all of them agree."""
    all_agree = True
    with harness.empty_cache(), own_process() as ask:
        rows = ask(worker.hold, Jaxglm, case, arguments.shrink, None)
        first, memory, (ours, path) = ask(worker.attempt, {})
        print(f"{case}: {rows:,} rows, first call {first:.2f} s, adding {memory:.0f} MB", flush=True)
        if not peers:
            times = [turn(ask, {}) for _ in range(arguments.turns)]
            print(f"  jaxglm alone: {statistics.median(times):.3f} s", flush=True)
        for peer in peers:
            tool = PEERS[peer]
            print(f"  {peer}", flush=True)
            with own_process() as ask_peer:
                ask_peer(worker.hold, tool, case, arguments.shrink, path)
                trials = try_settings(case, peer, ask_peer, ours, arguments)
                best = best_of(trials, ask_peer)
                own = []
                theirs = []
                for number in range(arguments.turns):
                    is_timed = number == 0 and peer in arguments.no_warm_up
                    theirs.append(best.seconds if is_timed else turn(ask_peer, best.setting))
                    own.append(turn(ask, {}))
            result = {
                "title": TITLES[case],
                "rows": rows,
                "jaxglm": {"warm": own, "first": first, "memory": memory},
                "peer": {
                    "name": peer,
                    "warm": theirs,
                    "first": trials[0].seconds,
                    "memory": None if issubclass(tool, InR) else trials[0].memory,
                    "setting": best.setting,
                },
                "ratio": harness.ratios(theirs, own),
                "gaps": best.gaps,
                "agrees": best.agrees,
                "trials": [trial._asdict() for trial in trials],
                **harness.setup(tool.module),
            }
            harness.save("penalties", f"{case}/{peer}", result, arguments.shrink)
            print(
                f"  {statistics.median(own):.3f} s against {statistics.median(theirs):.3f} s for {peer}: "
                f"{harness.with_range(result['ratio'])} times as fast; {best.setting}; {verdict(best)}",
                flush=True,
            )
            all_agree &= best.agrees
    return all_agree


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of: {', '.join(TITLES)}")
    parser.add_argument("--peers", nargs="*", choices=PEERS, help="only these; with none, jaxglm runs alone")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument(
        "--no-warm-up",
        nargs="+",
        choices=PEERS,
        default=[],
        help="peers that compile nothing: each keeps to its saved setting, or else its first variant, and "
        "the call whose answer is compared is its first turn",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(TITLES):
        parser.error(f"There is no case {min(unknown)}. Choose from {', '.join(TITLES)}.")
    if arguments.turns < 1:
        parser.error("--turns must be 1 or more.")
    asked = list(PEERS) if arguments.peers is None else arguments.peers
    if absent := [peer for peer in asked if not PEERS[peer].is_installed()]:
        print(f"Not installed, so left out: {', '.join(absent)}")
    verdicts = []
    for case in arguments.cases or TITLES:
        peers = [peer for peer in asked if peer not in absent and case in PEERS[peer].cases]
        if peers or not asked:
            verdicts.append(run_case(case, peers, arguments))
    raise SystemExit(not all(verdicts))


if __name__ == "__main__":
    main()
