"""Time crossed effects and zero inflation beside GPBoost, pscl and glmmTMB. It needs JAXGLM_SHARED.

    python benchmarks/joint.py [case ...] [--peers pscl ...] [--turns 3] [--no-warm-up glmmTMB ...]

Each tool has a process of its own, and they take turns. A peer is first tried at its settings, which warms it
up, and then runs at the quickest whose answer agrees with jaxglm's. The panel and the growth with the rows
have no peer. Each case and peer replaces its own entry in benchmarks/output/joint*.json.
"""

import argparse
import statistics
import time

import harness
import numpy as np
import pandas as pd
import worker
from joint_tools import PEERS, TITLES, Answer, InR, Jaxglm
from memory import PeakMemory
from speed import SETTLING_SECONDS, Ask, Trial, best_of, own_process

import jaxglm as jg

TOLERANCES = {"loglik": 1e-6, "means": 0.01, "errors": 0.05, "coefficients": 0.005, "variances": 0.02}
"""Of the largest difference, which is absolute for the coefficients and relative for the rest."""
PANEL_FORMULA = "NbClaim ~ Usage + VehType + VehPower + offset(log(Expo)) + (1 | IDpol) + (1 | Year)"
TIMES_THE_ROWS = 10
GROWTH = {f"{case}-growth": case for case in TITLES}
CASES = [*TITLES, "panel", *GROWTH]


def gap(measure: str, found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(found - expected if measure == "coefficients" else found / expected - 1).max())


def verdict(trial: Trial) -> str:
    gaps = ", ".join(f"{measure} {size:.0e}" for measure, size in trial.gaps.items())
    return f"{'agrees' if trial.agrees else 'DIFFERS'} ({gaps})"


def try_setting(ask: Ask, setting: dict, ours: Answer) -> Trial:
    seconds, memory, theirs = ask(worker.attempt, setting)
    gaps = {measure: gap(measure, found, ours[measure]) for measure, found in theirs.items()}
    agrees = all(size < TOLERANCES[measure] for measure, size in gaps.items())
    trial = Trial(setting, seconds, memory, gaps, agrees)
    print(f"    {setting}: {seconds:.2f} s, {verdict(trial)}", flush=True)
    return trial


def try_settings(peer: str, ask: Ask, ours: Answer) -> list[Trial]:
    tool = PEERS[peer]
    tolerances = tool.tolerances
    trials = []
    for variant in tool.variants:
        for position, tolerance in enumerate(tolerances):
            trials.append(try_setting(ask, {**variant, "tolerance": tolerance}, ours))
            if trials[-1].agrees:
                tolerances = tolerances[position:]
            # A tighter tolerance would only be slower.
            if any(trial.agrees and trial.seconds <= trials[-1].seconds for trial in trials):
                break
    return trials


def turn(ask: Ask, setting: dict) -> float:
    time.sleep(SETTLING_SECONDS)
    return ask(worker.turn, setting)


def beside_peers(case: str, peers: list[str], arguments: argparse.Namespace) -> bool:
    """Print and save a result for each peer. True if all of them agree."""
    all_agree = True
    with harness.empty_cache(), own_process() as ask:
        rows = ask(worker.hold, Jaxglm, case, arguments.shrink)
        first, memory, ours = ask(worker.attempt, {})
        print(f"{case}: {rows:,} rows, first call {first:.2f} s, adding {memory:.0f} MB", flush=True)
        if not peers:
            times = [turn(ask, {}) for _ in range(arguments.turns)]
            print(f"  jaxglm alone: {statistics.median(times):.3f} s", flush=True)
        for peer in peers:
            tool = PEERS[peer]
            print(f"  {peer}", flush=True)
            with own_process() as ask_peer:
                ask_peer(worker.hold, tool, case, arguments.shrink)
                trials = try_settings(peer, ask_peer, ours)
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
            harness.save("joint", f"{case}/{peer}", result, arguments.shrink)
            print(
                f"  {statistics.median(own):.3f} s against {statistics.median(theirs):.3f} s for {peer}: "
                f"{harness.with_range(result['ratio'])} times as fast; {best.setting}; {verdict(best)}",
                flush=True,
            )
            all_agree &= best.agrees
    return all_agree


def whole_panel(shrink: int) -> dict:
    rows = pd.read_csv(harness.shared_file("fremotor_panel.csv.gz"))
    if shrink > 1:
        rows = rows[pd.factorize(rows.IDpol)[0] % shrink == 0]
    with PeakMemory() as memory:
        began = time.perf_counter()
        fit = jg.glmm(PANEL_FORMULA, rows)
        seconds = time.perf_counter() - began
    return {
        "rows": len(rows),
        "policies": rows.IDpol.nunique(),
        "years": rows.Year.nunique(),
        "seconds": seconds,
        "peak": memory.peak,
        "variances": jg.variance_components(fit).estimate.droplevel("term").to_dict(),
        "converged": bool(fit.converged),
    }


def growth(case: str, arguments: argparse.Namespace) -> dict:
    """The two sizes take turns, each in its own process and after a call that compiles."""
    with harness.empty_cache(), own_process() as ask_small, own_process() as ask_large:
        rows = []
        for ask, times in ((ask_small, 1), (ask_large, TIMES_THE_ROWS)):
            rows.append(ask(worker.hold, Jaxglm, case, arguments.shrink, times))
            turn(ask, {})
        small = []
        large = []
        for _ in range(arguments.turns):
            small.append(turn(ask_small, {}))
            large.append(turn(ask_large, {}))
    ratio = harness.ratios(large, small)
    return {"title": TITLES[case], "rows": rows, "times": [small, large], "ratio": ratio}


def report(name: str, key: str, result: dict, shrink: int) -> None:
    print(f"{key}: {result}", flush=True)
    harness.save(name, key, {**result, **harness.setup()}, shrink)


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--peers", nargs="*", choices=PEERS, help="only these; with none, jaxglm runs alone")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument(
        "--no-warm-up",
        nargs="+",
        choices=PEERS,
        default=[],
        help="peers that compile nothing: the call whose answer is compared is each one's first turn",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"There is no case {min(unknown)}. Choose from {', '.join(CASES)}.")
    if arguments.turns < 1:
        parser.error("--turns must be 1 or more.")
    asked = list(PEERS) if arguments.peers is None else arguments.peers
    if absent := [peer for peer in asked if not PEERS[peer].is_installed()]:
        print(f"Not installed, so left out: {', '.join(absent)}")
    verdicts = []
    for case in arguments.cases or CASES:
        if case == "panel":
            result = harness.alone(whole_panel, arguments.shrink)
            report("joint_panel", case, result, arguments.shrink)
            verdicts.append(result["converged"])
        elif case in GROWTH:
            report("joint_growth", case, growth(GROWTH[case], arguments), arguments.shrink)
        else:
            peers = [peer for peer in asked if peer not in absent and case in PEERS[peer].cases]
            if peers or not asked:
                verdicts.append(beside_peers(case, peers, arguments))
    raise SystemExit(not all(verdicts))


if __name__ == "__main__":
    main()
