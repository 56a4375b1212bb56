"""Turn the benchmark's results into a Markdown table and a chart."""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.case import MB
from benchmarks.runner import Result
from benchmarks.suites import all_cases

START, END = "<!-- results -->", "<!-- end of results -->"
#: By suite, in the page's order. Any other suite comes last, under its own name.
HEADINGS = {
    "basics": "One file",
    "atlas": "Atlases and many files",
    "handover": "scanpy and training",
    "r": "R objects",
    "bpcells": "BPCells",
    "csv": "Tables",
    "hosts": "Hosts that limit requests",
    "pydata": "Against pydata/sparse",
}


def table(results: list[Result]) -> str:
    rows = [["Work", "cellxr", "Peer", "Speed-up", "Limit"], ["---"] * 5]
    for result in results:
        if "error" in result:
            rows.append([result["title"], "**failed**", "", "", ""])
            continue
        peer = f"{result['peer_name']}: {_cost(result['peer'])}" if result["peer"] else ""
        speedup = f"{result['speedup']:.1f}x" if result["peer"] else ""
        if result["peer"] and round(result["speedup"], 1) < 1:
            speedup = f"**{speedup}**"
        limit = result.get("limit")
        floor = f"{result['limit_name']}: {_time(limit['seconds'])}" if limit else ""
        rows.append([result["title"], _cost(result["ours"]), peer, speedup, floor])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _time(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1000:.0f} ms"


def _cost(figures: Result) -> str:
    if "requests" in figures:
        moved = f"moves {figures['bytes'] / MB:.1f} MB in {figures['requests']} requests"
        return f"{_time(figures['seconds'])}, {moved}"
    return f"{_time(figures['seconds'])}, {figures['memory'] / MB:.0f} MB"


def chart(results: list[Result], path: Path) -> None:
    """Bars on a log scale that start at parity with the peer."""
    compared = [result for result in results if "speedup" in result]
    speedups = [result["speedup"] for result in compared]
    figure = Figure(figsize=(9, 1 + 0.3 * len(compared)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(
        [result["title"].replace("`", "") for result in compared],
        [speedup - 1 for speedup in speedups],
        left=1,
        color=["#2a7ab0" if speedup >= 1 else "#d9822b" for speedup in speedups],
    )
    axes.bar_label(bars, [f"{speedup:.1f}x" for speedup in speedups], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(min([*speedups, 1]) / 3, max([*speedups, 1]) * 4))
    axes.set_xlabel("Peer's time / cellxr's time, on synthetic data")
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.margins(y=0.01)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.render", description=__doc__)
    add = parser.add_argument
    add("results", nargs="+", type=Path, help="JSON files; a later one's cases replace earlier")
    add("--page", type=Path, help=f"put the table between this file's {START} and {END}")
    add("--chart", type=Path, help="a .png or .svg to write")
    arguments = parser.parse_args()

    reports = [json.loads(path.read_text()) for path in arguments.results]
    by_name = {result["name"]: result for report in reports for result in report["results"]}
    by_suite: dict[str, list[Result]] = {suite: [] for suite in HEADINGS}
    for case in all_cases():
        if case.name in by_name:
            by_suite.setdefault(case.suite, []).append(by_name[case.name])
    results = [result for own in by_suite.values() for result in own]
    parts = [f"## {HEADINGS.get(s, s)}\n\n{table(own)}" for s, own in by_suite.items() if own]
    machines = dict.fromkeys(f"- {report['machine']}" for report in reports)
    text = "\n\n".join([*parts, "## Machine", "\n".join(machines)])
    if arguments.page:
        before, _, rest = arguments.page.read_text(encoding="utf-8").partition(START)
        _, end, after = rest.partition(END)
        if not end:
            parser.error(f"{arguments.page} needs the lines {START} and {END}")
        arguments.page.write_text(f"{before}{START}\n\n{text}\n\n{END}{after}", encoding="utf-8")
    else:
        print(text)
    if arguments.chart:
        chart(results, arguments.chart)


if __name__ == "__main__":
    main()
