"""Whether `edge-agent detect` is right on each of the short recordings that other people published."""

import json
import subprocess

from benchmarks.common import EDGE_AGENT, run
from tests.support.recordings import FOLDER, judge, load_cases


def outside(shared):
    """Print a verdict on each recording, and how many are right."""
    cases = load_cases(shared)
    right = 0
    for case in cases:
        command = [EDGE_AGENT, "detect", shared / FOLDER / case["file"], *case["flags"]]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            print(f"WRONG  {case['file']}: {result.stderr.strip().splitlines()[-1]}")
            continue
        verdict = judge(case, [json.loads(line) for line in result.stdout.splitlines()], report=result.stderr)
        right += verdict.is_right
        print(f"{'right' if verdict.is_right else 'WRONG'}  {case['file']}: {verdict.reason}")
    print(f"{right} of {len(cases)} are right")


if __name__ == "__main__":
    run(outside)
