"""The command line that all benchmarks share, and ways to measure time and memory. Linux only."""

import argparse
import os
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from tests.support.data import SHARED

IS_QUICK = "--quick" in sys.argv
EDGE_AGENT = Path(sys.executable).with_name("edge-agent")


def sized(full, quick):
    """Return `full`, or `quick` if the benchmark was started with --quick."""
    return quick if IS_QUICK else full


def run(*parts):
    """Run the parts that the command line names, or else all. Each is a function that takes the shared folder."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED, help="the folder of real data")
    parser.add_argument("--quick", action="store_true", help="use less data, which gives rougher figures")
    parser.add_argument("parts", nargs="*", help=f"any of: {' '.join(part.__name__ for part in parts)}")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for part in parts:
        if arguments.parts and part.__name__ not in arguments.parts:
            continue
        print(f"\n== {part.__name__}")
        began = time.monotonic()
        part(arguments.shared.resolve())
        print(f"({time.monotonic() - began:.0f} s)")


def shared_tool(shared, name):
    """Import one of the scoring or simulation scripts in the shared folder, without writing to that folder."""
    sys.dont_write_bytecode = True
    if str(shared / "tools") not in sys.path:
        sys.path.insert(0, str(shared / "tools"))
    return import_module(name)


def fastest(*functions, repeats=5):
    """Return the least CPU seconds that each function takes. They run in turn, so all meet the same machine load."""
    best = [float("inf")] * len(functions)
    for _ in range(sized(repeats, min(repeats, 3))):
        for index, function in enumerate(functions):
            began = time.process_time()
            function()
            best[index] = min(best[index], time.process_time() - began)
    return best


class CommandCost(NamedTuple):
    """What one run of a command took."""

    wall_s: float
    cpu_s: float
    peak_mb: float


def measured(command, output=subprocess.DEVNULL):
    """Run a command, which must succeed, and return its `CommandCost`."""
    began = time.monotonic()
    process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=subprocess.DEVNULL)
    peak_mb = 0
    while True:
        pid, wait_status, usage = os.wait4(process.pid, os.WNOHANG)
        if pid:
            break
        # The peak that wait4 reports would include this process's own, from before the exec.
        peak_mb = max(peak_mb, memory_mb(process.pid, "VmHWM"))
        time.sleep(0.02)
    process.returncode = os.waitstatus_to_exitcode(wait_status)
    assert process.returncode == 0, command
    return CommandCost(time.monotonic() - began, usage.ru_utime + usage.ru_stime, peak_mb)


def memory_mb(pid, key="VmRSS"):
    """Return a figure from /proc/PID/status: by default the resident size, or with `VmHWM` its peak."""
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith(key):
            return int(line.split()[1]) / 1024
    return 0  # The process has exited.


def cpu_seconds(pid):
    """Return the user and system CPU time that a process has used so far."""
    fields_after_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    user_ticks, system_ticks = map(int, fields_after_name[11:13])
    return (user_ticks + system_ticks) / os.sysconf("SC_CLK_TCK")
