"""Opens files in a process of its own with little memory, and prints how each attempt ended.

python -m support.hostile PATH...    one line of JSON for each: [path, outcome, message]
"""

import json
import resource
import signal
import sys
import warnings

import cellxr
import xarray as xr

MEMORY_BYTES = 1 << 30
#: Of CPU time, so that a busy machine does not matter; it covers compiling a kernel.
SECONDS = 30


def attempt(path):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            for dataset in xr.open_groups(path, engine="cellxr").values():
                dataset.load()
        except cellxr.CellxrError as error:
            return "error", str(error)
    ours = [str(w.message) for w in warned if w.category is cellxr.CellxrWarning]
    return ("warning", " ".join(ours)) if ours else ("values", "")


def main(paths):
    for path in paths:
        signal.setitimer(signal.ITIMER_PROF, SECONDS)  # ends the process
        print(json.dumps([path, *attempt(path)]), flush=True)
        # Address space cannot be capped this low: threads and LLVM reserve gigabytes unused.
        with open("/proc/self/status") as status:  # noqa: PTH123
            peak = int(status.read().partition("VmHWM:")[2].split()[0]) << 10
        if peak > MEMORY_BYTES:
            sys.exit(f"{path} took {peak:,} bytes")


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (4 * MEMORY_BYTES,) * 2)
    main(sys.argv[1:])
