"""Write the tables and the chart of docs/speed.md, and the README's table, from the saved results.

    python benchmarks/figures.py [--trial]

A table goes between `<!-- figures: NAME -->` and `<!-- end -->`. One without results stays as it is.
"""

import argparse
import re
import statistics
from collections.abc import Iterable
from pathlib import Path

import harness
from cases import CASES
from harness import two_digits, with_range
from matplotlib.figure import Figure
from PIL import Image

PAGES = ("README.md", "docs/speed.md")
JOINT_FILES = ("joint", "joint_panel", "joint_growth")
MEASURED_ALONE = ("penalties", *JOINT_FILES, "quotes", "portfolios")
"""Their sections have their own notes on the machine."""
FILES = ("speed", "first_calls", "first_questions", "scaling", "panel", *MEASURED_ALONE)
BLOCK = re.compile(r"(<!-- figures: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
HEADLINE = (
    "tariff/R",
    "tariff/glum",
    "large/glum",
    "large-spline/glum",
    "fremtpl2-splines/glum",
    "poisson-normal/gpboost",
    "nb2-normal/gpboost",
)
CACHES = {"empty": "empty cache", "again": "run again"}
NAMES = {"gpboost": "GPBoost", "numpy": "NumPy"}


def table(headings: list[str], rows: Iterable[list[str]]) -> str:
    """A heading that starts with `>` is that of a column of numbers."""
    lines = [f"| {' | '.join(row)} |" for row in ([name.lstrip(">") for name in headings], *rows)]
    lines.insert(1, f"|{'|'.join('--:' if name.startswith('>') else '---' for name in headings)}|")
    return "\n".join(lines)


def median(times: list[float]) -> str:
    return two_digits(statistics.median(times))


def yes_or_no(is_so: bool) -> str:
    return "yes" if is_so else "no"


def peer_of(result: dict) -> str:
    return NAMES.get(result["peer"]["name"], result["peer"]["name"])


def ratio_of(result: dict, ratio: dict) -> str:
    """A ratio to a different answer is no claim."""
    return with_range(ratio) if result["agrees"] else "the answers differ"


def turns_of(result: dict) -> list[str]:
    return [ratio_of(result, result["ratio"]), str(result["ratio"]["turns"])]


def gaps_of(result: dict) -> str:
    return ", ".join(f"{measure} {gap:.0e}" for measure, gap in result["gaps"].items())


def in_order(speed: dict) -> list[dict]:
    return [result for name in CASES for key, result in speed.items() if key.partition("/")[0] == name]


def machine(**files: dict) -> str:
    results = [result for file in files.values() for result in file.values()]
    machines = dict.fromkeys(result["machine"] for result in results)
    versions = dict.fromkeys(
        f"{NAMES.get(name, name)} {version}"
        for result in results
        for name, version in result["versions"].items()
    )
    return f"The figures are from {' and '.join(machines)}.\nThe versions are {', '.join(versions)}."


def headline(speed: dict, first_calls: dict, scaling: dict) -> str:
    steps = first_calls["seven steps"]
    rows = [
        [
            f"Seven steps as a whole process, {label}",
            f"{steps['rows']:,}",
            "",
            median(steps["times"][name]),
            "R",
            ratio_of(steps, steps["ratios"][name]),
        ]
        for name, label in CACHES.items()
    ]
    rows += [
        [
            result["title"] + (", on cell totals" if result["cell_totals"] else ""),
            f"{result['rows']:,}",
            two_digits(result["jaxglm"]["first"]),
            median(result["jaxglm"]["warm"]),
            peer_of(result),
            ratio_of(result, result["ratio"]),
        ]
        for result in (speed[key] for key in HEADLINE if key in speed)
    ]
    largest = scaling["tariff"]["sizes"][-1]
    shortcut = ", on cell totals" if largest["cell_totals"] else ""
    return (
        table(["Work", ">Rows", ">First call, s", ">Time, s", "Peer", ">Times as fast"], rows)
        + f"\n\nThe tariff on {largest['rows']:,} rows fits from Parquet in "
        f"{two_digits(largest['seconds'])} s and {largest['peak']:,.0f} MB{shortcut}."
    )


def seven_steps(first_calls: dict) -> str:
    steps = first_calls["seven steps"]
    rows = [["R", median(steps["times"]["R"]), ""]]
    rows += [
        [f"jaxglm, {label}", median(steps["times"][name]), ratio_of(steps, steps["ratios"][name])]
        for name, label in CACHES.items()
    ]
    worst = max(steps["gaps"], key=steps["gaps"].get)
    return (
        table(["Process", ">Seconds", ">Times as fast as R"], rows)
        + f"\n\nThe table has {steps['rows']:,} rows, and there were {len(steps['times']['R'])} turns. "
        f"The largest difference is {steps['gaps'][worst]:.0e}, in the {worst} step."
    )


def questions(first_questions: dict) -> str:
    rows = ([name, median(result["ours"])] for name, result in first_questions.items())
    return table(["First call", ">Seconds"], rows)


def warm(speed: dict) -> str:
    headings = ["Case", ">Rows", "Cell totals", ">jaxglm, s", "Peer", ">Peer, s", ">Times as fast", ">Turns"]
    rows = (
        [
            result["title"],
            f"{result['rows']:,}",
            yes_or_no(result["cell_totals"]),
            median(result["jaxglm"]["warm"]),
            peer_of(result),
            median(result["peer"]["warm"]),
            *turns_of(result),
        ]
        for result in in_order(speed)
    )
    return table(headings, rows)


def first_figures(tool: dict) -> list[str]:
    return [two_digits(tool["first"]), "" if tool["memory"] is None else f"{tool['memory']:,.0f}"]


def first(speed: dict) -> str:
    results = [result for result in in_order(speed) if not result["is_refit"]]
    rows = (
        [r["title"], f"{r['rows']:,}", *first_figures(r["jaxglm"]), peer_of(r), *first_figures(r["peer"])]
        for r in results
    )
    slower = sum(result["jaxglm"]["first"] > result["peer"]["first"] for result in results)
    return (
        table(["Case", ">Rows", ">jaxglm, s", ">MB", "Peer", ">Peer, s", ">MB"], rows)
        + f"\n\njaxglm's first call is the slower in {slower} of these {len(results)} pairs."
    )


def settings(speed: dict) -> str:
    rows = (
        [
            result["title"],
            f"{result['rows']:,}",
            peer_of(result),
            ", ".join(
                value if isinstance(value, str) else f"{name} {value:.0e}"
                for name, value in result["peer"]["setting"].items()
            ),
            gaps_of(result),
        ]
        for result in in_order(speed)
    )
    return table(["Case", ">Rows", "Peer", "Its setting", "Differences"], rows)


def more_rows(scaling: dict) -> str:
    result = scaling["tariff"]
    headings = [">Rows", "From", "Cell totals", ">Seconds", ">Growth", ">Added memory, MB", ">Peak, MB"]
    rows = (
        [
            f"{size['rows']:,}",
            size["source"],
            yes_or_no(size["cell_totals"]),
            two_digits(size["seconds"]),
            two_digits(size["growth"]) if size["growth"] else "",
            f"{size['added']:,.0f}",
            f"{size['peak']:,.0f}",
        ]
        for size in result["sizes"]
    )
    split = result["decompose"]
    return (
        f"{table(headings, rows)}\n\nOn {split['rows']:,} rows, `decompose` takes "
        f"{two_digits(split['seconds'] / split['fit'])} times as long as the fit."
    )


def whole_panel(panel: dict) -> str:
    results = list(panel.values())
    rows = (
        [r["family"], r["mixing"], two_digits(r["seconds"]), f"{r['peak']:,.0f}", yes_or_no(r["converged"])]
        for r in results
    )
    return (
        table(["Family", "Mixing", ">Seconds", ">Peak memory, MB", "Converged"], rows)
        + f"\n\nThe panel has {results[0]['rows']:,} rows of {results[0]['policies']:,} policies."
    )


def work(results: dict) -> str:
    headings = ["Work", ">jaxglm, s", "Peer", ">Peer, s", ">Times as fast", ">Turns"]
    rows = (
        [
            result["title"],
            median(result["jaxglm"]["warm"]),
            peer_of(result),
            median(result["peer"]["warm"]),
            *turns_of(result),
        ]
        for result in results.values()
    )
    return table(headings, rows)


def work_first(results: dict) -> str:
    rows = (
        [r["title"], *first_figures(r["jaxglm"]), peer_of(r), *first_figures(r["peer"])]
        for r in results.values()
    )
    return table(["Work", ">jaxglm, s", ">MB", "Peer", ">Peer, s", ">MB"], rows)


def work_settings(results: dict) -> str:
    def setting(result: dict) -> str:
        return ", ".join(f"{name} {value}" for name, value in result["peer"]["setting"].items())

    rows = ([r["title"], peer_of(r), setting(r), gaps_of(r)] for r in results.values())
    return table(["Work", "Peer", "Its setting", "Differences"], rows)


def crossed_panel(joint_panel: dict) -> str:
    result = joint_panel["panel"]
    row = [f"{result[name]:,}" for name in ("rows", "policies", "years")]
    row += [two_digits(result["seconds"]), f"{result['peak']:,.0f}", yes_or_no(result["converged"])]
    return table([">Rows", ">Policies", ">Years", ">Seconds", ">Peak memory, MB", "Converged"], [row])


def growth(joint_growth: dict) -> str:
    def sizes(result: dict) -> Iterable[str]:
        for rows, times in zip(result["rows"], result["times"], strict=True):
            yield f"{rows:,}"
            yield median(times)

    rows = (
        [r["title"], *sizes(r), with_range(r["ratio"]), str(r["ratio"]["turns"])]
        for r in joint_growth.values()
    )
    return table(["Work", ">Rows", ">Seconds", ">More rows", ">Seconds", ">Growth", ">Turns"], rows)


def quote_times(quotes: dict) -> str:
    revision = next(iter(quotes.values()))["revision"]
    rows = (
        [title, *(median([1000 * time for time in side]) for side in r["times"]), *turns_of(r)]
        for title, r in quotes.items()
    )
    return table(["Tariff", f">Row at `{revision}`, ms", ">Quote, ms", ">Times as fast", ">Turns"], rows)


def portfolio_times(portfolios: dict) -> str:
    rows = (
        [title, f"{r['rows']:,}", *map(median, r["times"]), *turns_of(r)] for title, r in portfolios.items()
    )
    return table(["Tariff", ">Rows", ">Two fits, s", ">Pricing, s", ">Times as fast", ">Turns"], rows)


def chart(speed: dict, path: Path) -> None:
    """Dots, since a bar's length means nothing on a log axis."""
    results = [result for result in in_order(speed) if result["agrees"]][::-1]
    figure = Figure(figsize=(9, 1.2 + 0.28 * len(results)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(1, color="black", linewidth=0.8)
    places = range(len(results))
    low, middle, high = ([result["ratio"][key] for result in results] for key in ("low", "median", "high"))
    axes.hlines(places, low, high, color="#2b6cb0")
    axes.plot(middle, places, "o", color="#2b6cb0", label="warm, with its range")
    firsts = {
        i: r["peer"]["first"] / r["jaxglm"]["first"] for i, r in enumerate(results) if not r["is_refit"]
    }
    axes.plot([*firsts.values()], [*firsts], "o", color="#dd6b20", fillstyle="none", label="first call")
    labels = [
        f"{r['title']}, {r['rows']:,} rows{' on cell totals' if r['cell_totals'] else ''}: {peer_of(r)}"
        for r in results
    ]
    axes.set_yticks(places, labels)
    axes.set(xscale="log", xlabel="peer's time over jaxglm's (right of 1, jaxglm is quicker)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(color="#e4e7eb")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)
    # A palette makes the file a third of the size.
    Image.open(path).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


BLOCKS = {
    "headline": (headline, ("speed", "first_calls", "scaling")),
    "steps": (seven_steps, ("first_calls",)),
    "questions": (questions, ("first_questions",)),
    "warm": (warm, ("speed",)),
    "first": (first, ("speed",)),
    "settings": (settings, ("speed",)),
    "scaling": (more_rows, ("scaling",)),
    "panel": (whole_panel, ("panel",)),
    "penalties": (work, ("penalties",)),
    "penalties_first": (work_first, ("penalties",)),
    "penalties_settings": (work_settings, ("penalties",)),
    "penalties_machine": (lambda results: machine(penalties=results), ("penalties",)),
    "joint": (work, ("joint",)),
    "joint_first": (work_first, ("joint",)),
    "joint_settings": (work_settings, ("joint",)),
    "joint_panel": (crossed_panel, ("joint_panel",)),
    "joint_growth": (growth, ("joint_growth",)),
    "joint_machine": (lambda results: machine(joint=results), ("joint",)),
    "quotes": (quote_times, ("quotes",)),
    "portfolios": (portfolio_times, ("portfolios",)),
    "pricing_machine": (
        lambda quotes, rows: machine(quotes=quotes, portfolios=rows),
        ("quotes", "portfolios"),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--trial", action="store_true", help="read and write only in benchmarks/output/trial")
    is_trial = parser.parse_args().trial
    files = {name: harness.load(name, harness.TRIAL if is_trial else harness.OUTPUT) for name in FILES}
    if not any(files.values()):
        raise SystemExit("There are no results yet. Run speed.py or another of the timing scripts first.")

    def destination(name: str) -> Path:
        return harness.TRIAL / Path(name).name if is_trial else harness.ROOT / name

    def filled(block: re.Match[str]) -> str:
        if block[2] == "machine":
            others = {name: file for name, file in files.items() if file and name not in MEASURED_ALONE}
            return f"{block[1]}\n{machine(**others)}\n\n{block[3]}" if others else block[0]
        write, needs = BLOCKS[block[2]]
        if missing := [f"{name}.json" for name in needs if not files[name]]:
            print(f"`{block[2]}` stays as it is, for want of {', '.join(missing)}")
            return block[0]
        return f"{block[1]}\n{write(*(files[name] for name in needs))}\n\n{block[3]}"

    for page in PAGES:
        text = (harness.ROOT / page).read_text(encoding="utf-8")
        destination(page).write_text(BLOCK.sub(filled, text), encoding="utf-8")
    if files["speed"]:
        chart(files["speed"], destination("docs/speed.png"))


if __name__ == "__main__":
    main()
