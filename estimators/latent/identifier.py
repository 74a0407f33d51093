"""Recursive identification: the slow time scale.

Evidence is gathered in stretches over which the weather and the sensors stay the same. A stretch
is fitted as a whole as it grows; when it ends, its posterior is the next one's prior.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from estimators.arrays import Array
from estimators.latent.bins import Bins, choose_bins, poles
from estimators.latent.changes import FITS, carry_over, jump_odds
from estimators.latent.fit import Fit, evaluate, fit, fit_afresh, search
from estimators.latent.likelihood import Likelihood
from estimators.latent.model import TOLERABLE_ERROR, Gaussian, Model
from estimators.latent.periodogram import (
    SEGMENT_WORTH,
    Evidence,
    measure,
    roughness,
    usable_channels,
)
from estimators.latent.surprises import SUSPICIOUS, Reading, Usual
from estimators.state import State, branch, nest

_STRETCH = 32 * SEGMENT_WORTH  # averages after which a stretch ends anyway
_PATIENCE = 8  # unexplained segments in a row, after which they are the building's new normal
# Ordinary segments are put by and fitted together, up to this many and this many seconds' worth.
_MOST_WAITING, _LONGEST_WAIT = 5, 105.0
_ORDINARY_MISFIT, _ORDINARY_STRAIN = 1.25, 8.0
_LARGEST_JUMP = np.log(3)  # in log stiffness
_HOPELESS = 0.5  # a fit that leaves this share of the motion unexplained says nothing


class Identifier:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.prior = self.posterior = model.prior
        self.evidence: Evidence | None = None
        self.modelled = np.empty((0, 0))  # the fitted power in each bin and channel
        self.misfit = 1.0
        self._streak = 0  # segments in a row that were like those before them
        self._waiting: Evidence | None = None
        self.excited = False  # by the latest evidence
        self.informed = False  # by any evidence
        self.starved = False  # the latest samples were of no use
        self.unexplained = 0  # segments in a row that no change of load or stiffness explains
        self._usual = Usual()
        self._seconds = 0.0  # since the prior was formed
        self._tainted = 0  # coming segments that may still hold samples from before a jump

    @property
    def waiting(self) -> bool:
        """Whether the latest segment was put by, to be fitted with later ones."""
        return self._waiting is not None

    @property
    def settled(self) -> bool:
        return self._streak > 0

    @property
    def model_fits(self) -> bool:
        """Whether the residuals are down to chance, without much help from the error terms."""
        theta = self.posterior.mean
        errors = max(self.model.unexplained_share(theta), self.model.structure.departure(theta))
        # One odd segment, as a gust front gives, is no verdict on the model.
        allowed = 2 * FITS if self.unexplained == 1 else FITS
        return self.misfit < allowed and errors < TOLERABLE_ERROR

    def start(self, samples: Array) -> bool:
        """Fit all the samples so far afresh, in segments that suit their number."""
        model = self.model
        length = min(model.segment, 1 << int(np.log2(len(samples) / 2)))
        starts = np.linspace(0, len(samples) - length, -(-3 * len(samples) // length) - 2)
        segments = [samples[at : at + length] for at in starts.round().astype(np.int64)]
        usable = [usable_channels(segment, model.on_ground) for segment in segments]
        channels = next((found for found in reversed(usable) if len(found)), None)
        self.starved = channels is None
        if channels is None:
            return False
        bins = self._bins(length)
        parts = [
            measure(segment, channels, model.orders, bins)
            for segment, found in zip(segments, usable, strict=True)
            if set(channels.tolist()).issubset(found.tolist())
        ]
        # Closely overlapping windows cover all but a quarter of a segment at each end.
        averages = (len(samples) / length - 0.5) * len(parts) / len(segments)
        evidence = replace(reduce(Evidence.merged, parts), averages=averages)
        fits, self.prior = [], model.prior
        if self.excited and self.model_fits:
            # Whatever is fixed again must earn its freedom anew.
            theta, free = self.prior.mean.copy(), self.prior.free
            theta[free] = self.posterior.mean[free]
            fits.append(fit(evaluate(model, theta, evidence), evidence, self.prior))
        if not fits or fits[0].misfit > FITS:
            fits.append(search(model, self.posterior.mean, evidence, self.prior))
        best = min(fits, key=lambda found: found.cost)
        self._accept(Reading(model, evidence, self.prior, best).explained(None), samples)
        return True

    def update(self, samples: Array) -> bool:
        """Take the next half-overlapping segment. True if there is a new fit."""
        model, evidence = self.model, self.evidence
        self._seconds += len(samples) / 2 / model.rate
        channels = usable_channels(samples, model.on_ground)
        self.starved = not len(channels)
        if self.starved:
            return False
        steady = evidence is not None
        if (
            evidence
            and np.array_equal(channels, evidence.channels)
            and evidence.bins.spacing == model.rate / len(samples)
        ):
            latest = measure(samples, channels, model.orders, evidence.bins)
            here = evaluate(model, self.posterior.mean, evidence)
            seen = here.compare(latest)
            steady = seen.steady
            if steady and not (self._tainted or self.unexplained):
                self._streak += 1
                if evidence.averages >= _STRETCH:
                    self._begin_stretch(samples, channels, same_weather=True)
                    return True
                unfitted = self._waiting.merged(latest) if self._waiting else latest
                unusual = max(seen.misfit / _ORDINARY_MISFIT, seen.strain / _ORDINARY_STRAIN)
                ordinary = unusual < max(1, self.misfit)
                if ordinary and self._may_wait(unfitted):
                    self._waiting = unfitted
                    return False
                # Those that waited would dilute a change that only the latest shows.
                fresh, alike = (
                    unfitted if ordinary else latest,
                    seen.misfit < 3 * max(1, self.misfit),
                )
                if alike:
                    merged = evidence.merged(unfitted)
                    here.prepare(fresh, merged)
                    if not self._suspects_jump(here, fresh, seen.swell):
                        self._conclude(fit(here, merged, self.prior, rounds=6), merged, samples)
                        return True
        self._streak = 0
        self._begin_stretch(samples, channels, steady)
        return True

    def _suspects_jump(self, here: Likelihood, fresh: Evidence, swell: float) -> bool:
        expected = carry_over(self.model, self.posterior, 0, same_weather=True)
        odds = jump_odds(self.model, here.quadratic(fresh), expected, max(1, self.misfit) * swell)
        return bool(odds.max() > SUSPICIOUS)

    def _may_wait(self, unfitted: Evidence) -> bool:
        """The longer nothing has changed, the less one more segment adds."""
        segments = round(unfitted.averages / SEGMENT_WORTH)
        seconds = segments * self.model.segment / 2 / self.model.rate
        return segments <= min(self._streak // 3, _MOST_WAITING) and seconds <= _LONGEST_WAIT

    def interrupt(self, seconds: float) -> None:
        """Let time pass without samples."""
        self._seconds, self._streak = self._seconds + seconds, 0
        self._end_stretch(same_weather=False)
        self.posterior = Gaussian(self.posterior.mean, self.prior.covariance)

    def _end_stretch(self, same_weather: bool) -> None:
        belief = self.prior if self._tainted else self.posterior
        misfit = 1 if self.unexplained or not self.excited else self.misfit
        self.prior = carry_over(self.model, belief, self._seconds, same_weather, misfit)
        self._tainted, self._seconds = max(0, self._tainted - 1), 0.0
        self.evidence = self._waiting = None

    def _begin_stretch(self, segment: Array, channels: Array, same_weather: bool) -> None:
        model, theta = self.model, self.posterior.mean
        self._end_stretch(same_weather)
        evidence = measure(segment, channels, model.orders, self._bins(len(segment)))
        if same_weather:
            found = fit(evaluate(model, theta, evidence), evidence, self.prior)
        else:
            found = fit_afresh(model, theta, evidence, self.prior)
        self._conclude(found, evidence, segment)

    def _conclude(self, found: Fit, evidence: Evidence, segment: Array) -> None:
        model = self.model
        usual = self._usual if model.identify and self.informed else None
        plain = Reading(model, evidence, self.prior, found)
        reading = plain.explained(usual)
        if usual and reading.found.excited and self.unexplained < self._patience(reading):
            self.unexplained += 1
            self._accept(plain, segment, hold=True)
            return
        self.unexplained = 0
        self._tainted = 2 if reading.jumped else self._tainted
        self._accept(reading, segment)

    def _patience(self, reading: Reading) -> int:
        """For how many segments in a row a reading must recur before it is believed."""
        model, theta = self.model, reading.found.posterior.mean
        change = theta - self.posterior.mean
        if self._usual.exceeded_by(reading.found):
            return _PATIENCE
        if not reading.jumped:
            return 0
        if abs(change[model.springs]).max() > _LARGEST_JUMP:
            return _PATIENCE
        # A knock or a splice, which two segments share, takes more than stiffness to explain.
        shaken = model.ground_moves(theta) and not model.ground_measured
        return 2 if shaken or change[model.noise].max() > 1.5 else 0

    def _accept(self, reading: Reading, samples: Array, hold: bool = False) -> None:
        model, part, evidence = self.model, self.model.lasting, reading.evidence
        self.excited = reading.found.excited
        hold |= not (self.excited and model.identify)
        if not hold and not self._tainted:
            reading = reading.with_flaws()
        # A poor fit that is also far from the stated model has mistaken one mode for another.
        far = abs(reading.found.posterior.mean[model.springs].mean()) > _LARGEST_JUMP
        hold |= reading.found.mismatch > (_HOPELESS / 3 if far else _HOPELESS)
        self.prior, found = reading.prior, reading.found
        mean, covariance = found.posterior.mean.copy(), found.posterior.covariance.copy()
        self.informed |= self.excited
        if hold:
            held = self.posterior if self.unexplained else self.prior
            mean[part], covariance[part], covariance[:, part] = held.mean[part], 0, 0
            covariance[part, part] = held.covariance[part, part]
        else:
            self._usual = Usual(found.misfit, found.mismatch)
        unfitted = ~model.noise_stated
        unfitted[evidence.channels] = False
        if unfitted.any():
            rough = np.log(roughness(samples[:, unfitted]) * model.decimation)
            noise = mean[model.noise]
            noise[unfitted] = np.where(np.isnan(rough), noise[unfitted], rough)
        self.posterior, self.evidence = Gaussian(mean, covariance), evidence
        self._waiting = None
        self.misfit, self.modelled = found.misfit, np.einsum("bii->bi", found.spectra).real.copy()

    def _bins(self, length: int) -> Bins:
        model, part = self.model, self.model.structural
        dynamics = model.structure.dynamics(self.posterior.mean)
        slopes, _ = model.structure.modal_slopes(self.posterior.mean, dynamics)
        doubt = np.sqrt(np.sum(slopes @ self.posterior.covariance[part, part] * slopes, axis=1))
        return choose_bins(poles(dynamics), doubt, model.rate / length, model.band)

    def save(self) -> State:
        flags = [self.excited, self.informed, self.starved]
        counts = [self._tainted, self.unexplained, self._streak]
        levels = [self.misfit, self._seconds, self._usual.misfit, self._usual.mismatch]
        return {
            "prior": self.prior.saved,
            "posterior": self.posterior.saved,
            "modelled": self.modelled,
            "scalars": np.array([*flags, *counts, *levels], dtype=np.float64),
            **nest("evidence", self.evidence.saved if self.evidence else {}),
            **nest("waiting", self._waiting.saved if self._waiting else {}),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        self.prior = Gaussian.restored(state["prior"], self.model.size)
        self.posterior = Gaussian.restored(state["posterior"], self.model.size)
        self.excited, self.informed, self.starved = map(bool, state["scalars"][:3])
        self._tainted, self.unexplained, self._streak = map(int, state["scalars"][3:6])
        self.misfit, self._seconds, *usual = state["scalars"][6:].tolist()
        self._usual = Usual(*usual)
        self.modelled, self.evidence = (
            state["modelled"],
            Evidence.restored(branch("evidence", state)),
        )
        self._waiting = Evidence.restored(branch("waiting", state))
