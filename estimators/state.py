"""Saved state: a flat dictionary of plain arrays.

A saved array is never written to again. A large array that has not changed is saved as the same
object each time, so a store can tell with `is` what it need not write again.
"""

from collections.abc import Mapping

from estimators.arrays import Array

State = dict[str, Array]


class StateError(ValueError):
    """A saved state does not fit the object that is asked to restore it."""


def nest(prefix: str, state: Mapping[str, Array]) -> State:
    return {f"{prefix}/{name}": array for name, array in state.items()}


def branch(prefix: str, state: Mapping[str, Array]) -> State:
    """The inverse of `nest`."""
    start = f"{prefix}/"
    return {name[len(start) :]: array for name, array in state.items() if name.startswith(start)}
