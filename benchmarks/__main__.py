"""Measure cellxr against its peers on synthetic data. Run it from the project's root.

The exit status is 1 if a side fails or the two sides disagree. A missed target is only reported.
"""

import argparse
import json
import os
import platform
import sys
from fnmatch import fnmatch
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import psutil

from benchmarks import datasets, endpoint
from benchmarks.case import MB, Case
from benchmarks.runner import Result, Runner
from benchmarks.suites import all_cases

CASES = all_cases()
PACKAGES = ["anndata", "h5py", "numba", "numpy", "s3fs", "scanpy", "scipy", "xarray", "zarr"]


def parse_arguments() -> argparse.Namespace:
    names = ", ".join(case.name for case in CASES)
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, epilog=f"Names: {names}"
    )
    add = parser.add_argument
    add(
        "--only",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="names, suites, or patterns with *",
    )
    add(
        "--skip",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="patterns to leave out",
    )
    add("--large", action="store_true", help="also at 500,000 cells (8 GB of disk, 16 of memory)")
    add("--data", type=Path, default=Path("benchmarks/data"), metavar="DIR", help="keeps inputs")
    add("--repeats", type=int, default=3, metavar="N", help="the best of N counts (default 3)")
    add("--out", type=Path, metavar="FILE", help="for the results (default DIR/results.json)")
    arguments = parser.parse_args()
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    offered = [case for case in CASES if arguments.large or case.size != "large"]
    chosen = set()
    for pattern in arguments.only or ["*"]:
        matches = [case for case in offered if fnmatch(case.name, pattern) or case.suite == pattern]
        if not matches:
            parser.error(f"nothing is called {pattern!r}; see --help (*-large needs --large)")
        chosen |= {name for case in matches for name in (case.name, *(case.within or ()))}
    chosen = {name for name in chosen if not any(fnmatch(name or "", p) for p in arguments.skip)}
    arguments.cases = []
    for case in (case for case in CASES if case.name in chosen):
        if missing := [module for module in case.needs if find_spec(module) is None]:
            print(f"Skipping {case.name}: it needs {', '.join(missing)}.")
        else:
            arguments.cases.append(case)
    return arguments


def generate_inputs(data: Path, cases: list[Case]) -> None:
    for size in datasets.CELLS:
        files = (f for c in cases if size in ("tiny", c.size) for f in (c.file, c.peer_file))
        datasets.generate(data, size, filter(None, files))


def describe_machine() -> str:
    memory = psutil.virtual_memory().total / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), {memory:.0f} GiB, {platform.system()}, "
        f"Python {platform.python_version()}, {packages}"
    )


def show(result: Result) -> None:
    print(f"\n{result['name']}: {result['title']}")
    for side in ["limit", "peer", "ours"]:
        if figures := result.get(side):
            line = f"  {side:5}  {figures['seconds']:8.3f} s  {figures['memory'] / MB:5.0f} MB held"
            if "requests" in figures:
                line += f"  {figures['requests']} requests, {figures['bytes'] / MB:.2f} MB"
            print(line + (f"  ({figures['setting']})" if "setting" in figures else ""))
    if result.get("stolen", 0) > 0.05:
        print(f"  noisy   the host took {result['stolen']:.0%} of the processor time")
    if "error" in result:
        print(f"  FAILED  {result['error']}")
    for target in result.get("targets", []):
        print(f"  {'met   ' if target['met'] else 'MISSED'}  {target['goal']}: {target['found']}")
    sys.stdout.flush()


def main() -> int:
    arguments = parse_arguments()
    data = arguments.data.resolve()
    out = arguments.out or data / "results.json"
    generate_inputs(data, arguments.cases)
    report = {"machine": describe_machine(), "repeats": arguments.repeats}
    results: dict[str, Result] = {}
    with endpoint.serve(data) as url:
        runner = Runner(data, url, arguments.repeats)
        for case in arguments.cases:
            results[case.name] = runner.run(case, results)
            show(results[case.name])
            out.write_text(json.dumps({**report, "results": list(results.values())}, indent=1))
    met = [target["met"] for result in results.values() for target in result.get("targets", [])]
    failed = sum("error" in result for result in results.values())
    print(f"\n{sum(met)} of {len(met)} targets met; {failed} of {len(results)} cases failed.")
    print(f"For a table and a chart: python -m benchmarks.render {out}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
