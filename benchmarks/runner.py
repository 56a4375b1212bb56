"""Measures both sides of a case, compares their values and judges the targets."""

import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import endpoint
from benchmarks.case import MB, Case
from benchmarks.job import Job
from benchmarks.worker import Measurement, Order

S3FS_SETTINGS = {
    "s3fs defaults": {},
    "1 MB block cache": {"cache_type": "blockcache", "block_size": 2**20},
    "no cache": {"cache_type": "none"},
}

Result = dict[str, Any]


class MeasurementError(Exception):
    """A side failed, or the sides disagree."""


@dataclass(frozen=True)
class Runner:
    data: Path
    endpoint: str
    repeats: int

    def run(self, case: Case, earlier: dict[str, Result]) -> Result:
        result: Result = {"name": case.name, "title": case.title, "peer_name": case.peer}
        before = psutil.cpu_times()
        try:
            result["peer"], result["ours"] = self._measure(case)
            if case.limit is not None:
                bare = replace(case, peer_task=case.limit[1])
                runs = [self._once(bare, "peers", {}) for _ in range(self.repeats)]
                result["limit"], result["limit_name"] = _summarise(runs), case.limit[0]
            elif case.remote and not case.preloaded:
                result["limit"], result["limit_name"] = self._wire(result["ours"]), "the wire"
        except MeasurementError as error:
            return {**result, "error": str(error)}
        result["stolen"] = _stolen_share(before, psutil.cpu_times())
        if case.peer:
            result["speedup"] = result["peer"]["seconds"] / result["ours"]["seconds"]
        result["targets"] = _judge(case, result, self.data / case.size / case.file, earlier)
        return result

    def _measure(self, case: Case) -> tuple[Result | None, Result]:
        """The sides take turns, so that a busy spell of the machine meets both."""
        # Where the peer reads a file object, each cache setting is tried, and the fastest repeated.
        has_cache = case.remote and case.file.endswith(".h5ad")
        settings = S3FS_SETTINGS if has_cache else {None: {}}
        trials = {name: self._once(case, "peers", options) for name, options in settings.items()}
        best = min(trials, key=lambda name: trials[name].figures["seconds"])
        if not case.warm_up:
            self._once(case, "ours", {})  # the first process, which may compile
        theirs, ours = [trials[best]], []
        for turn in range(self.repeats):
            if turn and case.peer:
                theirs.append(self._once(case, "peers", settings[best]))
            ours.append(self._once(case, "ours", {}))
            _compare(ours[-1].fingerprint, theirs[0].fingerprint, case.tolerance)
        peer = _summarise(theirs)
        if has_cache:
            peer |= {"setting": best, "trials": {k: m.figures for k, m in trials.items()}}
        return peer if case.peer else None, _summarise(ours)

    def _wire(self, ours: Result) -> Result:
        """The time for as many requests and bytes as ours, with nothing to decode or wait for."""
        runs = [
            endpoint.replay(self.endpoint, self.data, ours["requests"], ours["bytes"])
            for _ in range(self.repeats)
        ]
        return {"seconds": min(runs), "memory": 0}

    def _job(self, case: Case, side: str, size: str, file_options: dict[str, Any]) -> Job:
        file = (side == "peers" and case.peer_file) or case.file
        if case.remote and (side == "ours" or case.peer):
            options = {"anon": True, "endpoint_url": self.endpoint}
            return Job(f"s3://bucket/{size}/{file}", case.engine, options, file_options)
        return Job(str(self.data / size / file), case.engine)

    def _once(self, case: Case, side: str, file_options: dict[str, Any]) -> Measurement:
        order = Order(
            f"{case.suite}.{side}",
            (side == "peers" and case.peer_task) or case.task,
            job=self._job(case, side, case.size, file_options),
            warm_up=self._job(case, side, "tiny", file_options) if case.warm_up else None,
            preloaded=case.preloaded,
            count_compilations=case.max_compilations is not None,
        )
        env = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        env |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": os.devnull}
        env |= case.env if side == "ours" else {}
        with tempfile.TemporaryDirectory() as folder:
            exchange = Path(folder, "exchange")
            exchange.write_bytes(pickle.dumps(order))
            command = [sys.executable, "-m", "benchmarks.worker", str(exchange)]
            process = subprocess.run(command, env=env, capture_output=True, text=True)
            if process.returncode:
                raise MeasurementError(
                    f"{side}.{case.task} ended with status {process.returncode}:\n{process.stderr}"
                )
            return pickle.loads(exchange.read_bytes())


def _stolen_share(before: Any, after: Any) -> float:
    """Of the time for which the cores had work, the share that a hypervisor gave to others."""
    spent = {name: getattr(after, name) - getattr(before, name) for name in after._fields}
    stolen = spent.get("steal", 0)
    return stolen / max(spent["user"] + spent["system"] + stolen, 1e-9)


def _summarise(runs: list[Measurement]) -> Result:
    """The shortest time, but the largest of every other figure."""
    figures = {name: max(run.figures[name] for run in runs) for name in runs[0].figures}
    times = [run.figures["seconds"] for run in runs]
    return {**figures, "seconds": min(times), "times": times}


def _compare(found: list[np.ndarray], expected: list[np.ndarray], tolerance: float) -> None:
    if [array.shape for array in found] != [array.shape for array in expected]:
        raise MeasurementError("the two sides returned different shapes")
    try:
        for ours, theirs in zip(found, expected, strict=True):
            if ours.dtype.kind == theirs.dtype.kind == "f":
                np.testing.assert_allclose(ours, theirs, rtol=tolerance)
            else:
                np.testing.assert_array_equal(ours, theirs)
    except AssertionError as error:
        raise MeasurementError(f"the two sides returned different values:{error}") from None


def _judge(case: Case, result: Result, path: Path, earlier: dict[str, Result]) -> list[Result]:
    ours = result["ours"]
    targets = []

    def add(goal: str, found: str, met: bool) -> None:
        targets.append({"goal": goal, "found": found, "met": bool(met)})

    if (least := case.min_speedup) is not None:
        speedup = result["speedup"]
        if least >= 1:
            add(f"{least:g}x as fast", f"{speedup:.2f}x", speedup >= least)
        else:
            add(f"within {1 / least:g}x the time", f"{1 / speedup:.2f}x", speedup >= least)
    if case.max_bytes is not None:
        most, moved = case.max_bytes(path) / MB, ours["bytes"] / MB
        add(f"at most {most:.3g} MB moved", f"{moved:.3g} MB", moved <= most)
    if case.max_memory is not None:
        most, used = case.max_memory / MB, ours["memory"] / MB
        add(f"under {most:.0f} MB of memory", f"{used:.0f} MB", used < most)
    if (most := case.max_compilations) is not None:
        add(f"{most} compilations", str(ours["compilations"]), ours["compilations"] <= most)
    if (most := case.max_over_limit) is not None:
        ratio = ours["seconds"] / result["limit"]["seconds"]
        add(f"within {most:g}x of {result['limit_name']}", f"{ratio:.2f}x", ratio <= most)
    if case.within is not None:
        name, most = case.within
        ratio = ours["seconds"] / earlier[name].get("ours", {"seconds": float("nan")})["seconds"]
        add(f"within {most:g}x of the time of {name}", f"{ratio:.2f}x", ratio <= most)
    if not targets:
        add("the right values", "equal", True)  # unequal values have raised by now
    return targets
