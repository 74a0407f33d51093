"""The cache of compiled code: kept across restarts, and never stale."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import estimators

KERNEL = """
from estimators.compiled import compiled
from estimators.helper import (
    scaled,
)

@compiled
def kernel(x):
    return scaled(x) + 1
"""
HELPER = """
from estimators.compiled import inlined
from estimators.latent import constants

@inlined
def scaled(x):
    return x * constants.FACTOR
"""
CALL = "from estimators.kernel import kernel; print(kernel(10), len(kernel.stats.cache_hits))"


def test_a_kernel_is_compiled_again_only_when_something_that_it_imports_changes(tmp_path):
    package = tmp_path / "estimators"
    (package / "latent").mkdir(parents=True)
    shutil.copy(Path(estimators.__file__).with_name("compiled.py"), package)

    def value_and_hits(files):
        for name, text in files.items():
            (package / name).write_text(text)
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-B", "-c", CALL]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    files = {"__init__.py": "", "kernel.py": KERNEL, "helper.py": HELPER}
    assert value_and_hits(files | {"latent/constants.py": "FACTOR = 2"}) == ["21", "0"]
    assert value_and_hits({"unrelated.py": "FACTOR = 5"}) == ["21", "1"]
    assert value_and_hits({"latent/constants.py": "FACTOR = 3"}) == ["31", "0"]
