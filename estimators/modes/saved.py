"""`Modes` as named arrays."""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np

from estimators.arrays import Array
from estimators.modes.results import Mode, Modes, Stabilisation
from estimators.state import State, branch, nest


def save_modes(modes: Modes) -> State:
    state = {
        "sample": np.array(modes.sample),
        "harmonics": np.array(modes.harmonics),
        "seconds": np.array(modes.seconds),
        "at_noise": np.array(modes.at_noise),
    }
    for name in (field.name for field in fields(Mode)):
        state[f"mode/{name}"] = np.array([getattr(mode, name) for mode in modes.modes])
    if modes.stabilisation:
        state |= nest("stabilisation", vars(modes.stabilisation))
    return state


def restore_modes(state: Mapping[str, Array]) -> Modes:
    columns = {
        name: list(values) if values.ndim > 1 else values.tolist()
        for name, values in branch("mode", state).items()
    }
    rows = zip(*columns.values(), strict=True)
    diagram = branch("stabilisation", state)
    return Modes(
        sample=int(state["sample"]),
        modes=tuple(Mode(**dict(zip(columns, row, strict=True))) for row in rows),
        harmonics=tuple(state["harmonics"].tolist()),
        seconds=float(state["seconds"]),
        at_noise=bool(state["at_noise"]),
        stabilisation=Stabilisation(**diagram) if diagram else None,
    )
