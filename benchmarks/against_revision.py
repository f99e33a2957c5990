"""Time this checkout beside another revision of it, in turns, on the cases of speed.py.

    python benchmarks/against_revision.py REVISION [case ...] [--rounds 3]

Every measurement is a new process with an empty cache. A ratio above 1 means that this checkout is slower.
"""

import statistics
import subprocess
from pathlib import Path

import harness
from cases import CASES, chosen

MEASURE = """
import json, statistics, sys, worker
worker.start(sys.argv[1], "jaxglm", int(sys.argv[2]), {})
first, memory, _ = worker.attempt({})
warm = statistics.median(worker.turn({}) for _ in range(5))
print(json.dumps({"first": first, "warm": warm, "memory": memory}))
"""


def timed(source: Path, case: str, shrink: int) -> dict[str, float]:
    with harness.empty_cache():
        return harness.run_python(source, "-c", MEASURE, case, shrink)


def compared(name: str, other: Path, rounds: int, shrink: int) -> str:
    ours = []
    theirs = []
    for _ in range(rounds):
        try:
            theirs.append(timed(other, name, shrink))
        except subprocess.CalledProcessError:
            return f"| {name} | skipped: the revision cannot run it | | | | | |"
        ours.append(timed(harness.ROOT, name, shrink))
    cells = []
    for figure, form in {"first": ".2f", "warm": ".3f"}.items():
        own = [found[figure] for found in ours]
        ratio = harness.ratios(own, [found[figure] for found in theirs])
        cells += [format(statistics.median(own), form), harness.with_range(ratio)]
    cells += [f"{statistics.median(found['memory'] for found in side):,.0f}" for side in (ours, theirs)]
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("revision")
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    names = chosen(arguments.cases)
    with harness.checked_out(arguments.revision) as other:
        print("| Case | First call, s | Ratio | Warm, s | Ratio | Added memory, MB | The revision's |")
        print("|---|--:|--:|--:|--:|--:|--:|")
        for name in names:
            print(compared(name, other, arguments.rounds, arguments.shrink), flush=True)


if __name__ == "__main__":
    main()
