"""Time smooths and lasso paths on freMTPL2 beside bam, superglm, glum and glmnet. It needs JAXGLM_SHARED.

    python benchmarks/penalties.py [case ...] [--peers bam ...] [--turns 3] [--no-warm-up glum ...]

Each tool has a process of its own, and they take turns. A peer is first tried at its settings, which warms it
up, and then runs at the quickest whose answer agrees with jaxglm's. With folds, it starts from the setting
that was saved for the path. Each case and peer replaces its own entry in benchmarks/output/penalties.json.
"""

import argparse

import harness
import numpy as np
import penalty_tools
import worker
from peer_turns import Contest, beside_peers, try_in_order, verdict
from penalty_tools import PEERS, TITLES, Answer
from speed import Ask, Trial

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
    return try_in_order(variants, tolerances, lambda setting: try_setting(ask, setting, ours))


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
    contest = Contest("penalties", penalty_tools, try_settings, shares_setup=True)
    verdicts = []
    for case in arguments.cases or TITLES:
        peers = [peer for peer in asked if peer not in absent and case in PEERS[peer].cases]
        if peers or not asked:
            verdicts.append(beside_peers(contest, case, peers, arguments))
    raise SystemExit(not all(verdicts))


if __name__ == "__main__":
    main()
