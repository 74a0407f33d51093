"""What to make of evidence that the prior did not expect: other loads, damage, or neither."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.latent.changes import FITS, Freedom, allow_jumps, explain_jump, jump_odds
from estimators.latent.fit import Fit, evaluate, fit, search
from estimators.latent.model import Gaussian, Model
from estimators.latent.periodogram import Evidence

SUSPICIOUS = 5.0  # log odds that are worth a closer look
TOLERABLE_ERROR = 0.04  # relative: what a model may miss and still be said to fit


@dataclass(frozen=True)
class Usual:
    """How well the model has been fitting this building."""

    misfit: float = 1.0
    mismatch: float = 0.0

    def exceeded_by(self, found: Fit) -> bool:
        if found.misfit > FITS * max(1, self.misfit):
            return True
        return found.mismatch > max(TOLERABLE_ERROR, 3 * self.mismatch)


@dataclass(frozen=True, eq=False)
class Reading:
    """Evidence, the prior it is read under, and the fit of the two."""

    model: Model
    evidence: Evidence
    prior: Gaussian
    found: Fit
    jumped: bool = False  # the prior was widened for a sudden change in stiffness

    def under(self, prior: Gaussian) -> "Reading":
        start = evaluate(self.model, self.found.posterior.mean, self.evidence)
        return replace(self, prior=prior, found=fit(start, self.evidence, prior))

    def with_load_peaks(self) -> "Reading":
        """Granted readily: if they are not there, the only cost is a wider band on damping."""
        freedom = Freedom.load_peaks(self.model)
        return self.under(freedom.granted(self.prior)) if self._hints_at(freedom) else self

    def with_departures(self) -> "Reading":
        freedom = Freedom.departures(self.model)
        if not self._hints_at(freedom):
            return self
        free = self.under(freedom.granted(self.prior))
        return free if freedom.odds(free.found.quadratic, self.prior) > 2 * SUSPICIOUS else self

    def _hints_at(self, freedom: Freedom) -> bool:
        hint = 0 if self.found.misfit > FITS else SUSPICIOUS
        return self.found.excited and freedom.odds(self.found.quadratic, self.prior) > hint

    def with_jumps(self, usual: Usual) -> "Reading":
        """Admit the sudden changes in stiffness that the evidence demands."""
        model, found = self.model, self.found
        odds = jump_odds(model, found.quadratic, self.prior, max(1, found.misfit))
        if odds.max() < SUSPICIOUS and not usual.exceeded_by(found):
            return self
        # Held to the old structure, the fit blames noise and load: let it go, then judge.
        free = self.under(allow_jumps(model, self.prior, np.ones_like(odds)))
        if usual.exceeded_by(free.found):
            wide = allow_jumps(model, free.prior, np.r_[0 * odds[1:], 12])
            far = search(model, free.found.posterior.mean, self.evidence, wide)
            if far.cost < free.found.cost - 10 * far.misfit:
                free = replace(free, found=far)
        widened = explain_jump(model, free.found.quadratic, self.prior)
        return replace(free.under(widened), jumped=True) if widened else self
