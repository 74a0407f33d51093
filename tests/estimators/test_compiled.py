"""The cache of compiled code: kept across restarts, never stale, and never needed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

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


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "site" / "estimators"
    (package / "latent").mkdir(parents=True)
    for name in ("compiled.py", "kernel_cache.py"):
        shutil.copy(Path(estimators.__file__).with_name(name), package)
    files = {"__init__.py": "", "kernel.py": KERNEL, "helper.py": HELPER}
    for name, text in (files | {"latent/constants.py": "FACTOR = 2"}).items():
        (package / name).write_text(text)
    return package


def call(package, before="", **variables):
    """The kernel's value and its cache hits, from a new process; and what that said."""
    places = {"PYTHONPATH": package.parent, "XDG_CACHE_HOME": package.parents[1] / "home"}
    variables = {"NUMBA_CACHE_DIR": ""} | places | variables
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-B", "-P", "-c", before + CALL]
    done = subprocess.run(command, env=environment, text=True, capture_output=True, check=True)
    return done.stdout.strip(), done.stderr


def test_a_kernel_is_compiled_again_only_when_something_that_it_imports_changes(package):
    assert call(package) == ("21 0", "")
    (package / "unrelated.py").write_text("FACTOR = 5")
    assert call(package) == ("21 1", "")
    (package / "latent/constants.py").write_text("FACTOR = 3")
    assert call(package) == ("31 0", "")


@pytest.mark.slow
def test_an_installations_cache_is_read_where_nothing_can_be_written_and_is_not_needed(package):
    # Root ignores permissions, so this stands for a full disk and a read-only one alike.
    no_writing = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
    nowhere = {"NUMBA_CACHE_DIR": "/dev/null/cache", "XDG_CACHE_HOME": "/dev/null/home"}
    result, said = call(package, no_writing, **nowhere)
    assert (result, said.count("set NUMBA_CACHE_DIR")) == ("21 0", 1)
    assert not list(package.glob("__pycache__/*"))

    call(package)
    moved = package.parent.rename(package.parents[1] / "image") / package.name
    os.utime(moved / "kernel.py", (0, 0))  # as an image's layers do
    assert call(moved, no_writing, **nowhere) == ("21 1", "")


@pytest.mark.slow
def test_a_file_that_a_power_cut_damaged_is_compiled_again(package, tmp_path):
    call(package, NUMBA_CACHE_DIR=tmp_path / "chosen")
    (path,) = tmp_path.glob("chosen/kernel.*")
    content = path.read_bytes()
    path.write_bytes(content[:1000] + bytes(500) + content[1500:])
    assert call(package, NUMBA_CACHE_DIR=tmp_path / "chosen") == ("21 0", "")
    assert call(package, NUMBA_CACHE_DIR=tmp_path / "chosen") == ("21 1", "")
