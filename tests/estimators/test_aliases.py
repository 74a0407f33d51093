"""Functions and classes of release 0.2.0 that have moved are still found where they were."""

import json
from importlib import import_module
from pathlib import Path

import pytest

RELEASED = json.loads(Path(__file__).with_name("released_names.json").read_text())


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_name_keeps_its_import_path(module):
    for name in RELEASED[module]:
        assert callable(getattr(import_module(module), name))


def test_an_alias_is_the_same_object():
    from estimators.latent import doubt
    from estimators.latent.filter.parameter_error import ParameterError

    assert doubt.Doubt is ParameterError
