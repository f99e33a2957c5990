"""Time crossed effects and zero inflation beside GPBoost, pscl and glmmTMB. It needs JAXGLM_SHARED.

    python benchmarks/joint.py [case ...] [--peers pscl ...] [--turns 3] [--no-warm-up glmmTMB ...]

Each tool has a process of its own, and they take turns. A peer is first tried at its settings, which warms it
up, and then runs at the quickest whose answer agrees with jaxglm's. The panel and the growth with the rows
have no peer. Each case and peer replaces its own entry in benchmarks/output/joint*.json.
"""

import argparse
import time

import harness
import joint_tools
import numpy as np
import pandas as pd
import worker
from joint_tools import PEERS, TITLES, Answer, Jaxglm
from memory import PeakMemory
from peer_turns import Contest, beside_peers, try_in_order, turn, verdict
from speed import Ask, Trial, own_process

import jaxglm as jg

TOLERANCES = {"loglik": 1e-6, "means": 0.01, "errors": 0.05, "coefficients": 0.005, "variances": 0.02}
"""Of the largest difference, which is absolute for the coefficients and relative for the rest."""
PANEL_FORMULA = "NbClaim ~ Usage + VehType + VehPower + offset(log(Expo)) + (1 | IDpol) + (1 | Year)"
TIMES_THE_ROWS = 10
GROWTH = {f"{case}-growth": case for case in TITLES}
CASES = [*TITLES, "panel", *GROWTH]


def gap(measure: str, found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(found - expected if measure == "coefficients" else found / expected - 1).max())


def try_setting(ask: Ask, setting: dict, ours: Answer) -> Trial:
    seconds, memory, theirs = ask(worker.attempt, setting)
    gaps = {measure: gap(measure, found, ours[measure]) for measure, found in theirs.items()}
    agrees = all(size < TOLERANCES[measure] for measure, size in gaps.items())
    trial = Trial(setting, seconds, memory, gaps, agrees)
    print(f"    {setting}: {seconds:.2f} s, {verdict(trial)}", flush=True)
    return trial


def try_settings(case: str, peer: str, ask: Ask, ours: Answer, arguments: argparse.Namespace) -> list[Trial]:
    tool = PEERS[peer]
    return try_in_order(tool.variants, tool.tolerances, lambda setting: try_setting(ask, setting, ours))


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
                verdicts.append(
                    beside_peers(Contest("joint", joint_tools, try_settings), case, peers, arguments)
                )
    raise SystemExit(not all(verdicts))


if __name__ == "__main__":
    main()
