"""A program written against release 0.2.0 still finds every name, and can still make its calls.

`released_names.json` lists every module of that release, with its public functions, classes and
constants. `released_signatures.json` has the arguments of those that its docs, its examples and its
`__all__` lists offered. Neither file is ever rewritten.
"""

import json
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

from estimators.aliases import ALIASES
from tests.support.signatures import breaks, signature
from tests.support.streams import building

NAMES = json.loads(Path(__file__).with_name("released_names.json").read_text())
SIGNATURES = json.loads(Path(__file__).with_name("released_signatures.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore:.* has moved to :DeprecationWarning")


def find(path):
    module, _, name = path.partition(":")
    return reduce(getattr, filter(None, name.split(".")), import_module(module))


def run_python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done


def test_every_released_name_keeps_its_import_path():
    modules = {name: import_module(name) for name in NAMES}
    lost = {
        f"{module}:{name}"
        for module, names in NAMES.items()
        for name in names
        if not hasattr(modules[module], name)
    }
    assert not lost


def test_every_released_call_still_fits():
    broken = {}
    for path, old in SIGNATURES.items():
        found = find(path)
        if old is not None and (reason := breaks(old, signature(found))):
            broken[path] = f"{reason}: ({old}) is now ({signature(found)})"
    assert broken == {}


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a, b=, d=, *, c=, e=", True),
        ("a=, b=, c=", True),
        ("b=, a=, *, c=", False),
        ("a, b, *, c=", False),
        ("a, *, b=, c=", False),
        ("a, b=", False),
        ("a, b=, *, c=, d", False),
    ],
)
def test_only_optional_arguments_may_be_added(new, fits):
    assert (breaks("a, b=, *, c=", new) is None) == fits


def test_an_old_name_warns_its_caller_and_is_the_same_object():
    renamed = {old: new for old, new in ALIASES.items() if ":" in new}
    assert renamed
    for old, new in renamed.items():
        module, name = old.split(":")
        module = import_module(module)
        with pytest.warns(DeprecationWarning, match=new.replace(":", ".")) as caught:
            assert getattr(module, name) is find(new)
        assert [warning.filename for warning in caught] == [__file__]


def test_a_renamed_property_warns_and_gives_the_same_value():
    sensor = building().sensors[0].model_copy(update={"scale": -3.0})
    with pytest.warns(DeprecationWarning, match="Channel.gain has moved to scale_factor"):
        assert sensor.gain == sensor.scale_factor == -3


def test_the_table_holds_only_released_names():
    for old in ALIASES:
        module, _, name = old.partition(":")
        if "." in name:
            assert isinstance(find(old), property)
        else:
            assert name in ["", *NAMES[module]]


def test_an_unknown_name_is_still_an_error():
    for module in ("estimators.state", "service.settings"):
        with pytest.raises(AttributeError, match="no attribute 'nothing'"):
            find(f"{module}:nothing")
    with pytest.raises(ModuleNotFoundError):
        import_module("service.settings.nothing")


def test_an_old_module_can_be_the_first_import_and_loads_no_more_than_its_new_home():
    done = run_python(
        "import sys, service.settings\n"
        "from service.errors import *\n"
        "import service.runtime.errors, service.runtime.settings\n"
        "assert service.settings.Settings is service.runtime.settings.Settings\n"
        "assert UserError is service.runtime.errors.UserError\n"
        "assert not {'estimators', 'numpy'} & sys.modules.keys()\n"
    )
    assert "<string>:1: DeprecationWarning: service.settings has moved to" in done.stderr


def test_the_library_serves_its_old_names_without_the_service():
    run_python(
        "import sys\n"
        "from estimators.state import Shelf\n"
        "from estimators.latent.history import History\n"
        "assert 'service' not in sys.modules\n"
    )
