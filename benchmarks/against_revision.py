"""Time this checkout beside another revision of it, in turns, on the cases of speed.py.

    python benchmarks/against_revision.py REVISION [case ...] [--rounds 3]

Every measurement is a new process with no compile cache. A ratio above 1 means that this checkout is slower.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from cases import CASES

HERE = Path(__file__).parent
MEASURE = """
import json, sys
from speed import measure
found = measure(sys.argv[1], "jaxglm", 0, None)
print(json.dumps([found["first"], found["warm"]]))
"""


def timed(case: str, source: Path) -> list[float]:
    environment = {**os.environ, "PYTHONPATH": f"{source}{os.pathsep}{HERE}", "JAXGLM_NO_CACHE": "1"}
    output = subprocess.check_output([sys.executable, "-c", MEASURE, case], env=environment, cwd=HERE)
    return json.loads(output)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("revision")
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    names = arguments.cases or [
        name for name in CASES if name != "fremtpl2" or os.environ.get("JAXGLM_SHARED")
    ]
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.check_output(["git", "archive", arguments.revision, "jaxglm"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        print("| Case | First call, s | Ratio | Warm, s | Ratio |\n|---|--:|--:|--:|--:|")
        for name in names:
            rounds = [(timed(name, HERE.parent), timed(name, Path(other))) for _ in range(arguments.rounds)]
            cells = []
            for figure in (0, 1):
                own = statistics.median(ours[figure] for ours, _ in rounds)
                ratio = statistics.median(ours[figure] / theirs[figure] for ours, theirs in rounds)
                cells += [f"{own:.3f}", f"{ratio:.2f}"]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
