"""Import paths of earlier releases, kept working after their modules moved or were renamed."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "estimators.latent."
# Within that package: an old module, and those that now hold what it held.
MOVED = {
    "bins": ("spectra.bins",),
    "changes": ("identification.changes",),
    "definite": ("linalg.definite",),
    "doubt": ("filter.parameter_error",),
    "fields": ("filter.fields",),
    "fit": ("identification.scoring",),
    "history": ("identification.buffer",),
    "identifier": ("identification.identifier",),
    "information": ("spectra.information",),
    "kalman": ("filter.kalman",),
    "kernels": ("filter.kernels",),
    "likelihood": ("spectra.likelihood",),
    "loads": ("model.loads", "model.curves"),
    "packed": ("linalg.packed",),
    "periodogram": ("spectra.periodogram",),
    "products": ("linalg.products",),
    "response": ("spectra.kernels",),
    "smoother": ("filter.smoother",),
    "spectrum": ("spectra.prediction", "spectra.kernels"),
    "statespace": ("filter.statespace",),
    "structure": ("model.structure", "model.receptance", "model.gaussian"),
    "surprises": ("identification.hypotheses",),
    "tallies": ("filter.innovations",),
    "tracker": ("filter.adaptive",),
    "verdict": ("reporting",),
    "zeros": ("filter.zeros",),
}
RENAMED = {
    "Doubt": "ParameterError",
    "Freedom": "Relaxation",
    "History": "SampleBuffer",
    "Reading": "Hypothesis",
    "Tracker": "AdaptiveFilter",
    "Usual": "TypicalFit",
    "strangeness": "implausible_load_variance",
    "surprise": "variance_inflation",
}


class _AliasFinder(MetaPathFinder, Loader):
    """Makes an old module on demand, so that the old paths cost nothing until they are used."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        known = fullname.startswith(_PACKAGE) and fullname.removeprefix(_PACKAGE) in MOVED
        return ModuleSpec(fullname, self) if known else None

    def exec_module(self, module: ModuleType) -> None:
        names: dict[str, Any] = {}
        for home in reversed(MOVED[module.__name__.removeprefix(_PACKAGE)]):
            names |= vars(import_module(_PACKAGE + home))
        names |= {old: names[new] for old, new in RENAMED.items() if new in names}
        vars(module).update({name: value for name, value in names.items() if name[:2] != "__"})


def install() -> None:
    sys.meta_path.append(_AliasFinder())
