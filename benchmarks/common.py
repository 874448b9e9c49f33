import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from tests.support.data import SHARED

IS_QUICK = "--quick" in sys.argv


def sized(full, quick):
    return quick if IS_QUICK else full


def run(*parts):
    """Runs the parts that the command line names, or all. Each takes the shared folder."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED, help="the folder of real data")
    parser.add_argument("--quick", action="store_true", help="less data, so rougher figures")
    parser.add_argument("parts", nargs="*", help=f"any of: {' '.join(part.__name__ for part in parts)}")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for part in parts:
        if part.__name__ in (arguments.parts or [part.__name__]):
            print(f"\n== {part.__name__}")
            began = time.monotonic()
            part(arguments.shared.resolve())
            print(f"({time.monotonic() - began:.0f} s)")


def fastest(*works, repeats=5):
    """Least CPU seconds of each, taken in turn so that all meet the same load on the machine."""
    best = [float("inf")] * len(works)
    for _ in range(sized(repeats, min(repeats, 3))):
        for index, work in enumerate(works):
            began = time.process_time()
            work()
            best[index] = min(best[index], time.process_time() - began)
    return best


def measured(command, output=subprocess.DEVNULL):
    """Wall seconds, CPU seconds and peak MB of a command."""
    began, peak = time.monotonic(), 0
    process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=subprocess.DEVNULL)
    # The peak that wait4 reports includes ours from before the exec.
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        peak = max(peak, status(process.pid, "VmHWM"))
        time.sleep(0.02)
    process.returncode = os.waitstatus_to_exitcode(ended[1])
    assert process.returncode == 0, command
    return time.monotonic() - began, ended[2].ru_utime + ended[2].ru_stime, peak


def status(pid, key="VmRSS"):
    """In MB."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(key)), 0)


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
