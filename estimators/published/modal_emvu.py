"""The modal extended minimum-variance unbiased filter: loads, motion and parameters together."""

from dataclasses import replace

import numpy as np

from estimators.arrays import Array, symmetric
from estimators.dynamics import Dynamics
from estimators.published.identifiability import identifiable_directions
from estimators.published.learning import Knowledge
from estimators.published.model import Model, build_model, change_of_modes
from estimators.published.options import ModalEmvuOptions
from estimators.published.padding import padded
from estimators.published.unbiased import Unbiased
from estimators.spec import Setup

_REACH = 0.05  # how far a parameter may move before the model is linearised again
_FURTHEST = 3.0  # the logarithm of a factor of twenty, past which a parameter has run away
_NUDGE = 1e-5


class ModalEmvu(Unbiased[ModalEmvuOptions]):
    method = "modal-emvu"

    def __init__(self, setup: Setup, options: ModalEmvuOptions) -> None:
        super().__init__(setup, options, options.parameters)
        self.load_prior, count = options.load_prior, self.unknowns.size
        sure = np.eye(count)
        if not options.load_prior:
            sure = identifiable_directions(setup, self.layout, self.unknowns, count)
        free = sure if options.hold_unidentifiable else np.eye(count)
        if not (options.identify and options.model_error):
            free = sure = np.zeros((count, 0))
        # A load is never quite what the prior takes it for, and that biases the parameters.
        floor = 0.08 if options.load_prior else 0.01
        self._knowledge = Knowledge(self.unknowns, options.model_error, free, sure, floor)
        self._free = count if free.size else 0
        self.memory["centre"] = np.zeros(count)
        self.memory["reviews"] = np.zeros(1, dtype=np.int64)
        self.memory["wander"] = np.zeros((2, count))
        self.memory["state"] = np.zeros(self.size + self._free)
        self.memory["covariance"] = np.zeros((self.size + self._free,) * 2)
        self._start_parameters()

    @property
    def learning(self) -> bool:
        return self._free > 0

    def _converged(self, covariance: Array) -> bool:
        return self._knowledge.converged(covariance, self.diagnostics)

    def relearn(self) -> None:
        super().relearn()
        self._start_parameters()

    def _start_parameters(self) -> None:
        size, memory = self.size, self.memory
        memory["reviews"][0] = 0
        memory["centre"][:] = memory["wander"][:] = memory["state"][size:] = 0
        memory["covariance"][size:] = memory["covariance"][:, size:] = 0
        if self.learning:
            memory["covariance"][size:, size:] = self._knowledge.start

    def _learned(self) -> tuple[Array, Array]:
        if not self.learning:
            return super()._learned()
        size, memory = self.size, self.memory
        theta = memory["centre"] + memory["state"][size:]
        own = memory["covariance"][size:, size:]
        return theta, self._knowledge.covariance(theta, own, self.widening, memory["wander"])

    def _design(self) -> None:
        self._dynamics = dynamics = self.unknowns.dynamics(self.memory["centre"])
        self.model = self._model(dynamics)
        self.design = design = self._design_for(self.model)
        if not self.learning:
            return
        size, count = self.size, self._free
        transition_slopes = np.zeros((count, size + count, size + count + 1))
        row_slopes = np.zeros((count, len(design.rows), size + count))
        for j, nudged in enumerate(self._nudged(dynamics)):
            # Stated in the modes at the centre. Otherwise each correction of the motion would
            # seem to say something about the parameters, and they would stop moving too soon.
            model = self._model(nudged)
            back = change_of_modes(self.setup, self.layout.modes, nudged, dynamics, size)
            forth = np.linalg.inv(back)
            transition_slopes[j, :size, :size] = back @ model.transition @ forth - design.transition
            transition_slopes[j, :size, -1] = back @ model.push - design.push
            row_slopes[j, : len(model.measure), :size] = model.measure @ forth - self.model.measure
        transition, noise = np.eye(size + count), padded(design.noise, count, count)
        transition[:size, :size] = design.transition
        self.design = design._replace(
            transition=transition,
            entry=padded(design.entry, count, 0),
            push=padded(design.push, count),
            noise=noise,
            rows=padded(design.rows, 0, count),
            output=padded(design.output, 0, count),
            transition_slopes=transition_slopes / _NUDGE,
            row_slopes=row_slopes / _NUDGE,
        )

    def _model(self, dynamics: Dynamics) -> Model:
        return build_model(self.setup, dynamics, self.layout, self.typical.persistence)

    def _nudged(self, dynamics: Dynamics) -> list[Dynamics]:
        """The modes after a small step along each parameter's analytic sensitivities."""
        slopes = self.unknowns.sensitivities(self.memory["centre"], dynamics)
        rest = dynamics.modes - self.layout.modes
        return [
            replace(
                dynamics,
                omega=np.sqrt(dynamics.omega**2 + _NUDGE * padded(squares, rest)),
                shapes=dynamics.shapes + _NUDGE * padded(shapes, 0, rest),
                damping=dynamics.damping + _NUDGE * padded(damping, rest, rest),
            )
            for squares, shapes, damping in zip(
                slopes.squares, slopes.shapes, slopes.damping, strict=True
            )
        ]

    def _filter(self, samples: Array, ground: Array) -> Array:
        blocks = []
        while len(samples):
            blocks.append(self._run_loop(samples, ground, _REACH))
            samples, ground = samples[len(blocks[-1]) :], ground[len(blocks[-1]) :]
            self._recentre(_REACH)
        return np.concatenate(blocks)

    def _recentre(self, beyond: float) -> None:
        offset, centre = self.memory["state"][self.size :], self.memory["centre"]
        stiffness = offset[: self.unknowns.springs]  # the model is nearly linear in the damping
        if abs(offset).max(initial=0) > _REACH or abs(stiffness).max(initial=0) > beyond:
            centre += np.clip(offset, -0.3, 0.3)
            np.clip(centre, -_FURTHEST, _FURTHEST, out=centre)
            offset[:], old, memory = 0, self._dynamics, self.memory
            self._design()
            size = len(memory["state"])
            change = change_of_modes(self.setup, self.layout.modes, old, self._dynamics, size)
            memory["state"] = change @ memory["state"]
            memory["covariance"] = symmetric(change @ memory["covariance"] @ change.T)

    def _review(self) -> bool:
        if self.learning:
            own = self.memory["covariance"][self.size :, self.size :]
            periods = (
                self.review_every * self.setup.dynamics.frequencies[0] / self.setup.sample_rate
            )
            self.memory["reviews"] += 1
            # The first samples were linearised about the wrong structure, so they are let fade.
            fading = 5 / self.memory["reviews"][0]
            own += self._knowledge.forgetting(
                own, periods * self.options.stiffness_drift**2, fading
            )
            self._knowledge.follow(self._learned()[0], self.memory["wander"])
            self._recentre(_REACH / 5)
        return super()._review()
