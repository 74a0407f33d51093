"""Put loads, structure and sensors together, in one go or block by block."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import Array
from estimators.dynamics import Dynamics, derivative_orders, sensor_rows
from estimators.simulation.newmark import REACH, Newmark
from estimators.simulation.wind import Wind, WindLoads
from estimators.spec import Setup, Structure

# Samples from time 0, with zeros after their end; or a function of an array of seconds.
Signal = Array | Callable[[Array], Array]

_BLOCK = 4096
_MAX_WARM_UP = 100_000  # samples


@dataclass(frozen=True, eq=False)
class Record:
    time: Array  # (samples,), seconds from 0
    samples: Array  # (samples, sensors), SI, with noise
    # Named as estimates are: load, displacement, velocity, acceleration, drift, base_shear and
    # overturning_moment; and ground, the ground's acceleration.
    truth: dict[str, Array]
    noise: Array  # (sensors,), the std that was added
    dynamics: Dynamics  # of the structure at the last sample

    @classmethod
    def join(cls, blocks: Sequence[Record]) -> Record:
        return replace(
            blocks[-1],
            time=np.concatenate([block.time for block in blocks]),
            samples=np.concatenate([block.samples for block in blocks]),
            truth={
                name: np.concatenate([block.truth[name] for block in blocks])
                for name in blocks[0].truth
            },
        )


class Simulator:
    """The true building of `setup`. Results do not depend on block size, beyond rounding."""

    def __init__(
        self,
        setup: Setup,
        wind: Wind | None = None,
        *,
        strength: Callable[[Array], Array] | None = None,
        loads: Signal | None = None,
        ground: Signal | None = None,
        changes: Mapping[float, Structure] | None = None,
        noise: Array | None = None,
        seed: int = 0,
    ) -> None:
        """In wind, the building is already loaded and moving at time 0; otherwise it is at rest.

        The wind acts on `setup.loaded_floors`, and `strength` multiplies its speed over time.
        `loads` are (samples, floors) in N, and `ground` is (samples,) in m/s². `changes` gives the
        structure from each time on. `noise` is a std for each sensor: by default the sensor's own.
        """
        self._setup, self._strength, self._loads, self._ground = setup, strength, loads, ground
        rate, floors = setup.sample_rate, setup.structure.floors
        stated = [sensor.noise or 0.0 for sensor in setup.sensors]
        self._noise = np.array(stated) if noise is None else noise
        self._changes = {
            max(0, round(time * rate)): Dynamics.of(structure)
            for time, structure in sorted((changes or {}).items())
        }
        if any(dynamics.floors != floors for dynamics in self._changes.values()):
            raise ValueError(f"every structure in changes must have {floors} floors")
        wind_rng, self._noise_rng = np.random.default_rng(seed).spawn(2)
        self._dynamics = dynamics = setup.dynamics
        self._newmark = Newmark(dynamics, rate)
        self._wind = WindLoads(wind, dynamics.heights, rate, wind_rng) if wind else None
        self._exposed = np.isin(np.arange(1, floors + 1), setup.loaded_floors)

        decay = max(dynamics.damping_ratios[0] * dynamics.omega[0] / rate, 3 / _MAX_WARM_UP)
        self._next = -round(3 / decay) if wind else 0
        self._window = self._inputs(self._next + 1 - REACH, 2 * REACH - 1)
        self._state: Array = np.zeros(2 * dynamics.modes)
        if wind:
            static = self._window[REACH - 1, :-1] @ dynamics.shapes / dynamics.omega**2
            self._state[: dynamics.modes] = static
        while self._next < 0:
            self._move(min(-self._next, _BLOCK))

    def advance(self, count: int) -> Record:
        """The next `count` samples."""
        if count < 1:
            raise ValueError(f"simulate at least one sample, not {count}")
        end, blocks = self._next + count, []
        while self._next < end:
            if self._next in self._changes:
                self._become(self._changes.pop(self._next))
            blocks.append(self._record(min(end, self._next + _BLOCK, *self._changes) - self._next))
        return Record.join(blocks)

    def _become(self, new: Dynamics) -> None:
        """Swap the structure, keeping each floor's displacement and velocity."""
        motion = self._state.reshape(2, -1) @ self._dynamics.shapes.T
        self._state = np.linalg.lstsq(new.shapes, motion.T)[0].T.ravel()
        self._dynamics, self._newmark = new, Newmark(new, self._setup.sample_rate)

    def _inputs(self, first: int, count: int) -> Array:
        """(count, floors + 1): floor loads, then ground acceleration."""
        index, rate = np.arange(first, first + count), self._setup.sample_rate
        inputs = np.zeros((count, self._dynamics.floors + 1))
        if self._wind:
            strength = np.ones(count)
            if self._strength:
                strength *= self._strength(np.maximum(index, 0) / rate)
            inputs[:, :-1] = self._wind.draw(strength) * self._exposed
        _add_signal("loads", self._loads, index, rate, inputs[:, :-1])
        _add_signal("ground", self._ground, index, rate, inputs[:, -1])
        return inputs

    def _move(self, count: int) -> tuple[Array, Array, Array]:
        """Inputs, modal forces and states at the next `count` samples."""
        inputs = np.vstack([self._window, self._inputs(self._next + REACH, count)])
        forces = inputs @ np.vstack([self._dynamics.shapes, -self._dynamics.participation])
        states = self._newmark.advance(self._state, forces)
        self._window, self._state, self._next = inputs[count:], states[-1], self._next + count
        now = slice(REACH - 1, REACH - 1 + count)
        return inputs[now], forces[now], states[:-1]

    def _record(self, count: int) -> Record:
        dynamics, sensors = self._dynamics, self._setup.sensors
        time = np.arange(self._next, self._next + count) / self._setup.sample_rate
        inputs, forces, states = self._move(count)
        load, ground = inputs[:, :-1], inputs[:, -1]
        q, rates = np.hsplit(states, 2)
        modal = [q, rates, forces - rates @ dynamics.damping.T - q * dynamics.omega**2]
        relative = [values @ dynamics.shapes.T for values in modal]
        rows, orders = sensor_rows(sensors, dynamics.floors), derivative_orders(sensors)
        samples = self._noise * self._noise_rng.standard_normal((count, len(sensors)))
        samples += np.outer(ground, orders == 2)
        for order, motion in enumerate(relative):
            samples[:, orders == order] += motion @ rows[orders == order].T
        truth = {
            "load": load,
            "displacement": relative[0],
            "velocity": relative[1],
            "acceleration": relative[2] + ground[:, None],
            "drift": np.diff(relative[0], axis=1, prepend=0),
            "base_shear": load.sum(axis=1),
            "overturning_moment": load @ dynamics.levels,
            "ground": ground,
        }
        return Record(time, samples, truth, self._noise, dynamics)


def _add_signal(name: str, signal: Signal | None, index: Array, rate: float, to: Array) -> None:
    if signal is None:
        return
    if callable(signal):
        within = index >= 0
        values = np.asarray(signal(index[within] / rate))
    else:
        within = (index >= 0) & (index < len(signal))
        values = signal[index[within]]
    if values.shape != to[within].shape or not np.isfinite(values).all():
        shape = f"(samples, {to.shape[1]})" if to.ndim == 2 else "(samples,)"
        raise ValueError(f"{name} must be finite and have the shape {shape}")
    to[within] += values


def noise_levels(setup: Setup, spreads: Array, share: float) -> Array:
    """Each sensor's stated noise, or else a share of the std of its signal."""
    sensors = setup.sensors
    levels = np.array([s.noise or share * std for s, std in zip(sensors, spreads, strict=True)])
    # On still ground a sensor has no signal, and without noise it would look stuck.
    peers = levels[(derivative_orders(sensors) == 2) & (levels > 0)]
    if len(peers):
        levels[(levels == 0) & np.array([sensor.floor == 0 for sensor in sensors])] = peers.min()
    return levels


def simulate(
    setup: Setup,
    seconds: float,
    wind: Wind | None = None,
    *,
    strength: Callable[[Array], Array] | None = None,
    loads: Signal | None = None,
    ground: Signal | None = None,
    changes: Mapping[float, Structure] | None = None,
    noise_share: float = 0.02,
    seed: int = 0,
) -> Record:
    """A whole record, as `Simulator` makes it.

    A sensor that states no noise gets `noise_share` of its signal's standard deviation.
    """
    record = Simulator(
        setup,
        wind,
        strength=strength,
        loads=loads,
        ground=ground,
        changes=changes,
        noise=np.zeros(len(setup.sensors)),
        seed=seed,
    ).advance(round(seconds * setup.sample_rate))
    noise = noise_levels(setup, record.samples.std(axis=0), noise_share)
    errors = noise * np.random.default_rng(seed).spawn(2)[1].standard_normal(record.samples.shape)
    return replace(record, samples=record.samples + errors, noise=noise)


def weakened(structure: Structure, loss: float, storey: int | None = None) -> Structure:
    """The structure after one storey, or all of it, has lost a share of its stiffness."""
    if not 0 <= loss < 1:
        raise ValueError(f"loss is a share of the stiffness, from 0 to below 1, not {loss:g}")
    if structure.type == "shear":
        if storey is not None and not 1 <= storey <= structure.floors:
            raise ValueError(f"there is no storey {storey}; choose from 1 to {structure.floors}")
        left = [
            stiffness * (1 - loss if storey in (None, number) else 1)
            for number, stiffness in enumerate(structure.stiffnesses, 1)
        ]
        return structure.model_copy(update={"stiffnesses": left})
    if storey is not None:
        raise ValueError(f"a {structure.type} structure has no storey stiffness; weaken all of it")
    if structure.type == "matrices":
        matrix = (1 - loss) * np.array(structure.stiffness_matrix)
        return structure.model_copy(update={"stiffness_matrix": matrix.tolist()})
    frequencies = np.sqrt(1 - loss) * np.array(structure.frequencies)
    return structure.model_copy(update={"frequencies": frequencies.tolist()})
