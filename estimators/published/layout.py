"""What each method makes of a set of sensors: which it uses, which modes, which load patterns."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Array
from estimators.base import UnsuitableError
from estimators.dynamics import derivative_orders, sensor_rows
from estimators.published.options import (
    MAX_MODES,
    AnyPublished,
    KalmanRlsOptions,
    ModalEmvuOptions,
    ModalKalmanOptions,
    MvuOptions,
    ParticleOptions,
)
from estimators.spec import Setup

FEEDBACK_ORDERS = {"displacement": 0, "velocity": 1, "acceleration": 2}
_MAX_CONDITION = 10  # beyond it, telling one more mode apart adds more error than it removes
_LEARNING_MODES = 20  # the cost of learning parameters grows with their cube
_MAX_PARTICLE_NUMBERS = 2_000_000  # 8 MB, saved at each commit
_MAX_WINDOW_NUMBERS = 1_000_000


@dataclass(frozen=True, eq=False)
class Layout:
    used: Array  # (sensors,), bool: the floor sensors that the method reads
    modes: int
    basis: Array  # (floors, patterns), kg: load = basis @ coefficients in m/s²

    @property
    def patterns(self) -> int:
        return int(self.basis.shape[1])


def plan(setup: Setup, options: AnyPublished) -> Layout:
    """Raises UnsuitableError, naming what is missing, if the method cannot run."""
    if setup.structure.plan is not None or setup.structure.type == "outline":
        given = "an outline" if setup.structure.plan is None else "a spatial building"
        raise UnsuitableError(
            f"{options.method} needs a model of one direction, and cannot run on {given}; "
            'use the method "latent-force", or describe each direction as a building of '
            'the type "shear", "matrices" or "modal", without a plan'
        )
    if options.modes and options.modes > setup.dynamics.modes:
        raise UnsuitableError(
            f"estimator.modes is {options.modes}, but the structure has {setup.dynamics.modes}"
        )
    match options:
        case MvuOptions():
            return _unbiased(setup, options, options.space, MAX_MODES)
        case ModalEmvuOptions():
            if options.parameters == "storeys" and setup.structure.type != "shear":
                raise UnsuitableError(
                    "only a shear structure has storey stiffness; set estimator.parameters to modes"
                )
            if options.load_prior:
                return _with_prior(setup, options)
            return _unbiased(setup, options, "auto", _LEARNING_MODES)
        case ModalKalmanOptions():
            return _modal_kalman(setup, options)
        case KalmanRlsOptions():
            return _kalman_rls(setup, options)
        case ParticleOptions():
            layout = _with_prior(setup, options)
            _check_particle_memory(setup, options, layout)
            return layout


def floor_sensors(setup: Setup, *orders: int) -> Array:
    """(sensors,), bool: those above the ground that differentiate displacement so many times."""
    above = np.array([sensor.floor > 0 for sensor in setup.sensors])
    chosen: Array = above & np.isin(derivative_orders(setup.sensors), orders)
    return chosen


def seen_shapes(setup: Setup, chosen: Array) -> Array:
    """(chosen sensors, modes): what each reads of each mode."""
    rows = sensor_rows(setup.sensors, setup.structure.floors)[chosen]
    seen: Array = rows @ setup.dynamics.shapes
    return seen


def sampled_modes(setup: Setup) -> int:
    return int(np.sum(setup.dynamics.frequencies < 0.45 * setup.sample_rate))


def resolvable_modes(setup: Setup, chosen: Array, condition: float = _MAX_CONDITION) -> int:
    """How many of the lowest modes the chosen sensors can tell apart."""
    seen = seen_shapes(setup, chosen)
    # A sensor on a mode's node reads only rounding error, which must not be scaled up.
    least = 1e-3 * abs(setup.dynamics.shapes).max(axis=0)
    seen = seen / np.maximum(np.linalg.norm(seen, axis=0), least)
    limit = min(len(seen), sampled_modes(setup), MAX_MODES)
    for count in range(1, limit + 1):
        values = np.linalg.svd(seen[:, :count], compute_uv=False)
        if values[-1] * condition <= max(values[0], 1):
            return count - 1
    return limit


def load_basis(setup: Setup, modes: int) -> Array:
    """The loaded floors if there are few enough, else the mass-weighted mode shapes on them."""
    dynamics = setup.dynamics
    basis = np.eye(dynamics.floors)[:, np.array(setup.loaded_floors, dtype=int) - 1]
    if basis.shape[1] > modes:
        on_loaded = basis @ basis.T
        basis = on_loaded @ dynamics.mass @ on_loaded @ dynamics.shapes[:, :modes]
    norms = np.sqrt(np.sum(basis * np.linalg.solve(dynamics.mass, basis), axis=0))
    scaled: Array = basis * np.sqrt(dynamics.mass.sum()) / np.maximum(norms, 1e-150)
    return scaled


def seen_at_rest(setup: Setup, layout: Layout, read: Array) -> Array:
    """(k, patterns), orthonormal: the constant loads that move the sensors that are read."""
    static = floor_sensors(setup, 0) & read
    if not static.any() or not layout.patterns:
        return np.zeros((0, layout.patterns))
    dynamics = setup.dynamics
    seen = (seen_shapes(setup, static) / dynamics.omega**2) @ dynamics.shapes.T @ layout.basis
    _, values, directions = np.linalg.svd(seen)
    return directions[: np.sum(values > 1e-7 * values[0])]


def unseen_at_rest(setup: Setup, layout: Layout) -> int:
    """How many patterns of constant load move no displacement or drift sensor."""
    return layout.patterns - len(seen_at_rest(setup, layout, layout.used))


def particle_lag(setup: Setup, options: ParticleOptions, layout: Layout) -> int:
    """Samples by which the drift correction holds the estimates back; 0 if there is none."""
    needed = layout.patterns and floor_sensors(setup, 2).any() and not floor_sensors(setup, 0).any()
    if not (options.drift_correction and needed):
        return 0
    return max(1, round(setup.sample_rate * (options.lag or 1 / particle_cutoff(setup, options))))


def particle_cutoff(setup: Setup, options: ParticleOptions) -> float:
    return options.cutoff or 0.28 * float(setup.dynamics.frequencies[0])


def _modal(setup: Setup, options: AnyPublished, chosen: Array, kind: str, limit: int) -> int:
    """The modes to keep when the sensors of one kind have to tell them all apart."""
    most = resolvable_modes(setup, chosen, 1e6 if options.modes else _MAX_CONDITION)
    if not most:
        raise UnsuitableError(
            f"{options.method} needs {kind} sensor that sees the first mode; "
            f"add one on floor {setup.structure.floors}, or use latent-force"
        )
    if options.modes and options.modes > most:
        raise UnsuitableError(
            f"estimator.modes is {options.modes}, but at this sample rate {options.method} can "
            f"tell only {most} apart; lower it, or add {kind} sensor on another floor"
        )
    return options.modes or min(most, limit)


def _unbiased(setup: Setup, options: AnyPublished, space: str, limit: int) -> Layout:
    accelerometers, used = floor_sensors(setup, 2), floor_sensors(setup, 0, 1, 2)
    measured = {s.floor for s, chosen in zip(setup.sensors, accelerometers, strict=True) if chosen}
    bare = [floor for floor in setup.loaded_floors if floor not in measured]
    if space == "physical":
        if bare:
            raise UnsuitableError(
                "in physical space mvu needs an acceleration sensor on every loaded floor; "
                f"add one on floor {', '.join(map(str, bare))}, or set estimator.space to modal"
            )
        if options.modes or not setup.structure.floors == setup.dynamics.modes <= MAX_MODES:
            raise UnsuitableError(
                f"physical space keeps a mode for each floor, up to {MAX_MODES}; give every mode "
                "and leave out estimator.modes, or set estimator.space to modal"
            )
        modes = setup.dynamics.modes
    else:
        modes = options.modes or _modes_with_prior(setup, limit)
        if bare or len(setup.loaded_floors) > modes or (space == "modal" and setup.loaded_floors):
            modes = _modal(setup, options, accelerometers, "an acceleration", limit)
    return Layout(used, modes, load_basis(setup, modes))


def _modes_with_prior(setup: Setup, limit: int) -> int:
    # Modes a little above half the sample rate still shape what the sensors read.
    return min(int(np.sum(setup.dynamics.frequencies < setup.sample_rate)), limit)


def _with_prior(setup: Setup, options: AnyPublished) -> Layout:
    modes = options.modes or _modes_with_prior(setup, _LEARNING_MODES)
    return Layout(floor_sensors(setup, 0, 1, 2), modes, load_basis(setup, modes))


def _modal_kalman(setup: Setup, options: ModalKalmanOptions) -> Layout:
    kinds = {name: floor_sensors(setup, order) for name, order in FEEDBACK_ORDERS.items()}
    name: str = options.feedback
    if name == "auto":
        name = max(kinds, key=lambda kind: resolvable_modes(setup, kinds[kind]))
    kind = {"displacement": "a displacement or drift", "velocity": "a velocity"}
    modes = _modal(setup, options, kinds[name], kind.get(name, "an acceleration"), MAX_MODES)
    return Layout(kinds[name], modes, load_basis(setup, modes))


def _kalman_rls(setup: Setup, options: KalmanRlsOptions) -> Layout:
    if not setup.loaded_floors:
        raise UnsuitableError(
            "kalman-rls estimates floor loads, but loads.floors is empty; use latent-force"
        )
    static, kind = floor_sensors(setup, 0), "a displacement or drift"
    modes = options.modes or _modes_with_prior(setup, MAX_MODES)
    layout = Layout(floor_sensors(setup, 0, 1), modes, load_basis(setup, modes))
    if unseen_at_rest(setup, layout):
        modes = _modal(setup, options, static, kind, MAX_MODES)
        layout = Layout(layout.used, modes, load_basis(setup, modes))
    return layout


def particle_size(setup: Setup, layout: Layout) -> int:
    """The most numbers that one particle holds."""
    return 2 * layout.modes + layout.patterns + setup.structure.floors + 2


def _check_particle_memory(setup: Setup, options: ParticleOptions, layout: Layout) -> None:
    most = _MAX_PARTICLE_NUMBERS // max(particle_size(setup, layout), len(setup.sensors))
    if (options.particles or 0) > most:
        raise UnsuitableError(
            f"estimator.particles is {options.particles}; this building allows at most {most}"
        )
    if particle_cutoff(setup, options) >= setup.dynamics.frequencies[0]:
        raise UnsuitableError(
            f"estimator.cutoff must be below the first mode, {setup.dynamics.frequencies[0]:.3g} Hz"
        )
    longest = _MAX_WINDOW_NUMBERS // (2 * len(setup.sensors))
    if particle_lag(setup, options, layout) > longest:
        raise UnsuitableError(
            "the drift correction's window is too long for this sample rate and these sensors; "
            f"set estimator.lag to at most {longest / setup.sample_rate:.3g} s"
        )
