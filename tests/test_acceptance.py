"""The outside scorers, through the real command. docs/accuracy.md has all their cases and seeds."""

import shlex
import subprocess
import sys

import pytest

CASES = {
    "score.py": ("ten-storey", "shake-table", "accelerometers", "damage", "rough"),
    "score_field.py": (
        *("palisaden", "bending", "ambient", "torsion"),
        *("imperial-county", "san-bernardino", "berkeley", "small-quake", "large-quake"),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("scorer", "case"), [(s, case) for s in CASES for case in CASES[s]])
def test_the_scorer_misses_nothing(shared, scorer, case):
    command = shlex.join([sys.executable, "-m", "service"])
    score = [sys.executable, "-B", shared / "acceptance" / scorer, case, "--command", command]
    done = subprocess.run(score, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr[-2000:]
    assert f"ok   {case}:" in done.stdout
