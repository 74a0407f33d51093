"""The outside scorer, through the real command. docs/accuracy.md has all its cases and seeds."""

import shlex
import subprocess
import sys


def test_the_scorer_misses_nothing(shared):
    command = shlex.join([sys.executable, "-m", "service"])
    cases = "ten-storey", "shake-table", "accelerometers", "damage", "rough"
    score = [sys.executable, "-B", shared / "acceptance" / "score.py", *cases, "--command", command]
    done = subprocess.run(score, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr[-2000:]
    assert all(f"ok   {case}:" in done.stdout for case in cases)
