"""What to make of evidence that the prior did not expect: other loads, damage, or neither."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.latent.identification.changes import (
    FITS,
    Relaxation,
    allow_jumps,
    explain_jump,
    jump_odds,
)
from estimators.latent.identification.scoring import Fit, evaluate, fit, fit_afresh, search
from estimators.latent.model import AT_REST, TOLERABLE_ERROR, Gaussian, Model
from estimators.latent.spectra.periodogram import Evidence

SUSPICIOUS = 5.0  # log odds that are worth a closer look
_DECISIVE = 10.0
_STEADY = 2.0  # averages in one stretch


@dataclass(frozen=True)
class TypicalFit:
    """How well the model has been fitting this building."""

    misfit: float = 1.0
    mismatch: float = 0.0

    def exceeded_by(self, found: Fit) -> bool:
        if found.misfit > FITS * max(1, self.misfit):
            return True
        return found.mismatch > max(TOLERABLE_ERROR, 3 * self.mismatch)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Evidence, the prior it is read under, and the fit of the two."""

    model: Model
    evidence: Evidence
    prior: Gaussian
    found: Fit
    jumped: bool = False  # the prior was widened for a sudden change in stiffness

    def under(self, prior: Gaussian) -> "Hypothesis":
        start = evaluate(self.model, self.found.posterior.mean, self.evidence)
        return replace(self, prior=prior, found=fit(start, self.evidence, prior))

    def explained(self, typical: TypicalFit | None) -> "Hypothesis":
        """The inputs get the first chance to explain a misfit, and damage the second.

        Damage is considered only against a `typical` fit.
        """
        best = self._with_changes(typical)
        unexpected = best is not self or typical is None or self.found.misfit > FITS
        if unexpected and (shaken := self._with_moving_ground()):
            shaken = shaken._with_changes(typical)
            margin = 0 if best.jumped and not shaken.jumped else _DECISIVE
            best = shaken if shaken.found.cost < best.found.cost - margin else best
        return best

    def _with_changes(self, typical: TypicalFit | None) -> "Hypothesis":
        loaded = self.with_load_peaks()
        damaged = loaded.with_jumps(typical) if typical and self.found.excited else loaded
        if damaged.jumped:
            # A drift sensor that reads high looks like a soft storey to that sensor alone.
            miscalibrated = loaded._granting(replace(Relaxation.scale_factors(self.model), shift=0))
            if miscalibrated.found.cost < damaged.found.cost - _DECISIVE:
                return miscalibrated
        return damaged

    def _with_moving_ground(self) -> "Hypothesis | None":
        """An earthquake with no sensor on the ground looks like a first storey that has gone."""
        model, evidence, theta = self.model, self.evidence, self.found.posterior.mean.copy()
        if model.ground_moves(self.prior.mean):
            return None
        theta[model.ground] = AT_REST + 2
        if evaluate(model, theta, evidence).ground_excess() < 3:
            return None
        prior = model.with_moving_ground(self.prior)
        theta[model.lasting], theta[model.mismatch] = (
            prior.mean[model.lasting],
            prior.mean[model.mismatch],
        )
        found = fit_afresh(model, theta, evidence, prior)
        return replace(self, prior=prior, found=found) if found.cost < self.found.cost else None

    def with_load_peaks(self) -> "Hypothesis":
        """Granted readily: if they are not there, the only cost is a wider band on damping."""
        relaxation = Relaxation.load_peaks(self.model)
        return self._granting(relaxation) if self._hint(relaxation) > 0 else self

    def with_flaws(self) -> "Hypothesis":
        """Admit miscalibrated sensors and a structure that is not ideal, the likeliest first."""
        hypothesis, flaws = (
            self,
            [Relaxation.scale_factors, Relaxation.departures, Relaxation.damping],
        )
        if self.evidence.averages < _STEADY:
            # A passing disturbance must not undo what is known, and it distorts every peak's width.
            flaws = flaws[:2] if self.model.is_vague(self.prior) else []
        hints = {flaw: self._hint(flaw) for flaw in (kind(self.model) for kind in flaws)}
        for flaw in sorted(hints, key=lambda flaw: -hints[flaw]):
            if (hints[flaw] if hypothesis is self else hypothesis._hint(flaw)) > 0:
                free = hypothesis._granting(flaw)
                # Needless freedom in damping only widens its band, and the lack of it biases it.
                needed = (
                    SUSPICIOUS if flaw.part == self.model.structure.local_damping else _DECISIVE
                )
                if flaw.odds(free.found.quadratic, hypothesis.prior) > needed:
                    hypothesis = free
        return hypothesis

    def _granting(self, relaxation: Relaxation) -> "Hypothesis":
        return self.under(relaxation.granted(self.model, self.prior))

    def _hint(self, relaxation: Relaxation) -> float:
        """Positive if the freedom is worth a fit."""
        if not self.found.excited:
            return 0.0
        least = 0 if self.found.misfit > FITS else SUSPICIOUS
        return relaxation.odds(self.found.quadratic, self.prior) - least

    def with_jumps(self, typical: TypicalFit) -> "Hypothesis":
        """Admit the sudden changes in stiffness that the evidence demands."""
        model, found = self.model, self.found
        odds = jump_odds(model, found.quadratic, self.prior, max(1, found.misfit))
        if odds.max() < SUSPICIOUS and not typical.exceeded_by(found):
            return self
        # Held to the old structure, the fit blames noise and load: let it go, then judge.
        free = self.under(allow_jumps(model, self.prior, np.ones_like(odds)))
        if typical.exceeded_by(free.found):
            wide = allow_jumps(model, free.prior, np.r_[0 * odds[1:], 12])
            far = search(model, free.found.posterior.mean, self.evidence, wide)
            if far.cost < free.found.cost - 10 * far.misfit:
                free = replace(free, found=far)
        widened = explain_jump(model, free.found.quadratic, self.prior)
        return replace(free.under(widened), jumped=True) if widened else self
