"""The names of earlier releases, kept working with a DeprecationWarning after they moved.

`ALIASES` is the one table for both packages. Its lines have three forms:

    "old.module": "new.module"                  the module moved
    "old.module:Old": "new.module:New"          a name was renamed, or left its module
    "new.module:Class.old": "new"               a method or property was renamed

Nothing is imported until an old name is used. This file must import only small parts of the
standard library, because `service` runs it without the rest of `estimators`.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

ALIASES = {
    "estimators.latent.bins": "estimators.latent.spectra.bins",
    "estimators.latent.changes": "estimators.latent.identification.changes",
    "estimators.latent.changes:Freedom": "estimators.latent.identification.changes:Relaxation",
    "estimators.latent.definite": "estimators.latent.linalg.definite",
    "estimators.latent.doubt": "estimators.latent.filter.parameter_error",
    "estimators.latent.doubt:Doubt": "estimators.latent.filter.parameter_error:ParameterError",
    "estimators.latent.doubt:strangeness": (
        "estimators.latent.filter.parameter_error:implausible_load_variance"
    ),
    "estimators.latent.fields": "estimators.latent.filter.fields",
    "estimators.latent.fit": "estimators.latent.identification.scoring",
    "estimators.latent.history": "estimators.latent.identification.buffer",
    "estimators.latent.history:History": "estimators.latent.identification.buffer:SampleBuffer",
    "estimators.latent.identifier": "estimators.latent.identification.identifier",
    "estimators.latent.information": "estimators.latent.spectra.information",
    "estimators.latent.kalman": "estimators.latent.filter.kalman",
    "estimators.latent.kernels": "estimators.latent.filter.kernels",
    "estimators.latent.kernels:run_full": "estimators.latent.filter.time_varying:run_full",
    "estimators.latent.likelihood": "estimators.latent.spectra.likelihood",
    "estimators.latent.loads": "estimators.latent.model.loads",
    "estimators.latent.model.loads:LoadModel.gain": "profile_factors",
    "estimators.latent.model.loads:LoadModel.typical_gain": "typical_profile",
    "estimators.latent.model.parameters:Model.gain": "scale_factor",
    "estimators.latent.model.structure:StructureModel.modal_slopes": "modal_jacobians",
    "estimators.latent.packed": "estimators.latent.linalg.packed",
    "estimators.latent.periodogram": "estimators.latent.spectra.periodogram",
    "estimators.latent.products": "estimators.latent.linalg.products",
    "estimators.latent.response": "estimators.latent.spectra.kernels",
    "estimators.latent.smoother": "estimators.latent.filter.smoother",
    "estimators.latent.spectra.prediction:Prediction.slope_count": "jacobian_rows",
    "estimators.latent.spectra.prediction:Prediction.slopes": "jacobian",
    "estimators.latent.spectra.prediction:Prediction.spring_slopes": "spring_jacobian",
    "estimators.latent.spectrum": "estimators.latent.spectra.prediction",
    "estimators.latent.spectrum:noise_gains": (
        "estimators.latent.spectra.prediction:unit_noise_spectra"
    ),
    "estimators.latent.statespace": "estimators.latent.filter.statespace",
    "estimators.latent.structure": "estimators.latent.model.structure",
    "estimators.latent.structure:coupled_poles": "estimators.latent.model.receptance:coupled_poles",
    "estimators.latent.structure:respond": "estimators.latent.model.receptance:respond",
    "estimators.latent.surprises": "estimators.latent.identification.hypotheses",
    "estimators.latent.surprises:Reading": "estimators.latent.identification.hypotheses:Hypothesis",
    "estimators.latent.surprises:Usual": "estimators.latent.identification.hypotheses:TypicalFit",
    "estimators.latent.tallies": "estimators.latent.filter.innovations",
    "estimators.latent.tallies:surprise": "estimators.latent.filter.innovations:variance_inflation",
    "estimators.latent.tracker": "estimators.latent.filter.adaptive",
    "estimators.latent.tracker:Tracker": "estimators.latent.filter.adaptive:AdaptiveFilter",
    "estimators.latent.verdict": "estimators.latent.reporting",
    "estimators.latent.zeros": "estimators.latent.filter.zeros",
    "estimators.published.algebra:correct": "estimators.published.algebra:measurement_update",
    "estimators.published.algebra:deviations": "estimators.published.algebra:budget_std",
    "estimators.published.algebra:flipped": "estimators.published.algebra:transposed",
    "estimators.published.algebra:present": "estimators.published.algebra:observed_rows",
    "estimators.published.algebra:spread": "estimators.published.algebra:predict_covariance",
    "estimators.published.algebra:square": "estimators.published.algebra:squared_norm",
    "estimators.published.algebra:times": "estimators.published.algebra:matvec",
    "estimators.published.base:Published.ground_mix": "ground_weights",
    "estimators.published.base:Published.rehearse": "design_for",
    "estimators.published.base:Published.widening": "inflation",
    "estimators.published.cloud": "estimators.published.particle_kernels",
    "estimators.published.cloud:run_cloud": "estimators.published.particle_kernels:run_particles",
    "estimators.published.integration:bridged": "estimators.published.integration:fill_gaps",
    "estimators.published.integration:continued": (
        "estimators.published.integration:extrapolate_end"
    ),
    "estimators.published.learning": "estimators.published.parameter_uncertainty",
    "estimators.published.learning:Knowledge": (
        "estimators.published.parameter_uncertainty:ParameterUncertainty"
    ),
    "estimators.published.typical": "estimators.published.typical_load",
    "estimators.published.typical:Typical": "estimators.published.typical_load:TypicalLoad",
    "estimators.state:Shelf": "estimators.state:StateCache",
    "service.api.bodies:MOST_CONTAINERS": "service.ingest.decoding:MOST_CONTAINERS",
    "service.api.bodies:MOST_STRINGS": "service.ingest.decoding:MOST_STRINGS",
    "service.api.convoy": "service.ingest.batcher",
    "service.api.convoy:Convoy": "service.ingest.batcher:Batcher",
    "service.api.intake": "service.ingest.intake",
    "service.backup": "service.operations.backup",
    "service.building.channel:Channel.gain": "scale_factor",
    "service.children": "service.runtime.children",
    "service.demo": "service.operations.demo",
    "service.errors": "service.runtime.errors",
    "service.logs": "service.runtime.logs",
    "service.mqtt": "service.ingest.mqtt",
    "service.pipeline.align:Stretch": "service.pipeline.align.aligner:Segment",
    "service.pipeline.align.aligner:Stretch": "service.pipeline.align.aligner:Segment",
    "service.pipeline.align.clock:Line": "service.pipeline.align.line_fit:LineFit",
    "service.pipeline.align.line_fit:LineFit.doubt": "critical_value",
    "service.pipeline.align.source:Piece": "service.pipeline.align.source:Fragment",
    "service.pipeline.align.track": "service.pipeline.align.buffer",
    "service.pipeline.align.track:Track": "service.pipeline.align.buffer:RowBuffer",
    "service.pipeline.clean.layout:SCENE": "service.pipeline.clean.layout:SHARED",
    "service.pipeline.clean.offsets:is_on_trial": "service.pipeline.clean.offsets:is_rechecking",
    "service.pipeline.clean.offsets:keep": "service.pipeline.clean.offsets:note_kept_offset",
    "service.pipeline.clean.spikes:is_doubtful": "service.pipeline.clean.spikes:is_outlier",
    "service.pipeline.clean.votes:FAINT": "service.pipeline.clean.votes:UNRESPONSIVE",
    "service.pipeline.clean.votes:MOST_A_ROUND": "service.pipeline.clean.votes:MOST_PER_ROUND",
    "service.pipeline.clean.votes:tally": "service.pipeline.clean.votes:accumulate_evidence",
    "service.pipeline.clean.votes:weigh": "service.pipeline.clean.votes:weigh_band",
    "service.records.numbers:Numbers.first_doubtful": "first_ambiguous",
    "service.records.numbers:doubt_about": "service.records.numbers:describe_ambiguity",
    "service.records.text": "service.files.text",
    "service.serve": "service.operations.serve",
    "service.settings": "service.runtime.settings",
    "service.store.bells": "service.store.pubsub",
    "service.store.bells:Bells": "service.store.pubsub:PubSub",
    "service.store.buildings:BacklogFullError": "service.store.inbox:BacklogFullError",
    "service.store.buildings:OutdatedError": "service.store.inbox:OutdatedError",
    "service.store.dump:Row": "service.store.snapshot:Row",
    "service.store.history:next_page_length": "service.store.pages:next_page_length",
    "service.store.entries:samples_of": "service.store.samples:samples_of",
    "service.store.keys:FRAMES_BELL": "service.store.keys:FRAMES_CHANNEL",
    "service.store.keys:RESULTS_BELL": "service.store.keys:RESULTS_CHANNEL",
    "service.store.keys:ROSTER_BELL": "service.store.keys:ROSTER_CHANNEL",
    "service.store.line": "service.store.connection",
    "service.store.line:Line": "service.store.connection:PipelinedConnection",
    "service.tasks": "service.runtime.tasks",
    "service.tasks:calm_the_collector": "service.runtime.tasks:tune_garbage_collector",
    "service.units": "service.building.units",
    "service.worker.lanes": "service.worker.executor",
    "service.worker.lanes:Lane": "service.worker.executor:Executor",
    "service.worker.tally": "service.worker.counters",
    "service.worker.tally:Tally": "service.worker.counters:Counters",
    "service.worker.tender": "service.worker.consumer",
    "service.worker.tender:Tender": "service.worker.consumer:Consumer",
    "service.worker.tender:Workshop": "service.worker.consumer:WorkerContext",
}


def _by_module() -> dict[str, dict[str, str]]:
    """Each module's lines of the table, by name. The name of the module itself is empty."""
    lines: dict[str, dict[str, str]] = {}
    for old, new in ALIASES.items():
        module, _, name = old.partition(":")
        lines.setdefault(module, {})[name] = new
    return lines


_LINES = _by_module()


def _warn(old: str, new: str) -> None:
    message = f"{old} has moved to {new}".replace(":", ".")
    warnings.warn(message, DeprecationWarning, stacklevel=3)


def _forwarding(old: str, new: str) -> property:
    def get(instance: object) -> object:
        _warn(old, new)
        return getattr(instance, new)

    return property(get, lambda instance, value: setattr(instance, new, value))


def _add_aliases(module: ModuleType) -> None:
    lines, own = _LINES[module.__name__], vars(module).get("__getattr__")

    def find(name: str) -> object:
        if name in lines:
            _warn(f"{module.__name__}.{name}", lines[name])
            home, new = lines[name].split(":")
            return getattr(import_module(home), new)
        if own is None or name == "__path__":
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return own(name)

    vars(module)["__getattr__"] = find
    for old, new in lines.items():
        if "." in old:
            owner, member = old.split(".")
            setattr(getattr(module, owner), member, _forwarding(old, new))


class _ExistingModuleLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_aliases(module)


class _MovedModuleLoader(SourceFileLoader):
    """Has no file to run: the module forwards to its new home."""

    def exec_module(self, module: ModuleType) -> None:
        lines = _LINES[module.__name__]
        home = import_module(lines[""])
        message = f"{module.__name__} has moved to {home.__name__}"
        warnings.warn(message, DeprecationWarning, stacklevel=2)
        names = [name for name in [*vars(home), *lines] if name[:1] not in ("", "_")]
        vars(module).update(__all__=names, __getattr__=lambda name: getattr(home, name))
        _add_aliases(module)


class _AliasFinder:
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname not in _LINES:
            return None
        if "" in _LINES[fullname]:
            return ModuleSpec(fullname, _MovedModuleLoader(fullname, __file__))
        spec = PathFinder.find_spec(fullname, path)
        if spec and spec.origin and type(spec.loader) is SourceFileLoader:
            spec.loader = _ExistingModuleLoader(fullname, spec.origin)
        return spec


def install() -> None:
    """Serve the table from now on. A second call does nothing."""
    if not any(isinstance(finder, _AliasFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AliasFinder())
        for name in _LINES.keys() & sys.modules.keys():
            _add_aliases(sys.modules[name])
