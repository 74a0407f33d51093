"""`latent-force`: runs the two time scales in step, on a clock that counts samples."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from estimators.arrays import Array
from estimators.base import Estimator
from estimators.latent.history import History
from estimators.latent.identifier import Identifier
from estimators.latent.model import Model
from estimators.latent.options import LatentForceOptions
from estimators.latent.periodogram import MOST_MISSING
from estimators.latent.tracker import Tracker
from estimators.results import Diagnostics, Estimates, Parameters, Progress, Spectra
from estimators.spec import Setup
from estimators.state import State, branch, nest

# In eighths of a segment: when everything so far is fitted afresh. Then segments take over.
_FIRST_FITS = (2, 3, 4, 6, 8, 11, 16)
_CONVERGED_FREQUENCY, _CONVERGED_STIFFNESS = 0.01, 0.05  # relative stds


class LatentForce(Estimator):
    method = "latent-force"
    estimates_offsets = True

    def __init__(self, setup: Setup, options: LatentForceOptions) -> None:
        super().__init__(setup)
        self._model = model = Model(setup, options.identify)
        self._tracker = Tracker(model, int(options.lag * setup.sample_rate + 1e-6))
        self._history = History(len(setup.sensors), model.decimation)
        self._identifier = Identifier(model)
        self._clock = 0  # samples since the start or the last gap
        self._starting = True
        self._describe(0)

    def _advance(self, samples: Array) -> Progress:
        tracker, history = self._tracker, self._history
        first = self.samples_seen - len(tracker.smoother.values)
        stride = min(tracker.tick, history.chunk)
        blocks, rows, done = [], [], 0
        while done < len(samples):
            # The first reviews come sooner: the state goes from nothing to full size at once.
            due = stride - self._clock % stride if self._clock >= stride else _to_power(self._clock)
            part = samples[done : done + due]
            blocks += tracker.run(part)
            history.append(part)
            done, self._clock = done + len(part), self._clock + len(part)
            if len(part) < due:
                break
            rows += self._review(self.samples_seen + done - 1)
        values, variances = (
            blocks[0] if len(blocks) == 1 else map(np.concatenate, zip(*blocks, strict=True))
        )
        return Progress(Estimates(first, values, np.sqrt(variances, out=variances)), rows)

    def _review(self, sample: int) -> list[Parameters]:
        tracker, identifier = self._tracker, self._identifier
        if self._clock < tracker.tick:
            tracker.update_bands()
        elif self._identify(sample):
            settled = self._starting or identifier.settled
            tracker.review(identifier.posterior, settled and identifier.model_fits)
            return [self._parameters] if self._model.identify else []
        elif self._clock % tracker.tick == 0:
            tracker.review()
        return []

    def _identify(self, sample: int) -> bool:
        """Fit, if it is time to. True if there is a new fit."""
        model, identifier = self._model, self._identifier
        eighths, late = divmod(self._clock, model.segment * model.decimation // 8)
        if late or (eighths not in _FIRST_FITS if self._starting else eighths % 4 or eighths < 8):
            return False
        if self._starting:
            self._starting = eighths < _FIRST_FITS[-1]
            kept = 2 * model.segment if self._starting else model.segment // 2
            step, samples = identifier.start, self._history.take(kept)
        else:
            step = identifier.update
            samples = self._history.take(model.segment // 2)[-model.segment :]
        try:
            fitted = step(samples)
        except np.linalg.LinAlgError:
            # Samples many orders of magnitude from any building's. They teach nothing.
            identifier.restore(branch("identifier", self._identified))
            identifier.starved, fitted = True, False
        self._describe(sample if fitted and model.identify else self._parameters.sample)
        return fitted

    def _describe(self, sample: int) -> None:
        """Work out once what stays the same until the next fit."""
        model, identifier, part = self._model, self._identifier, self._model.structural
        belief = identifier.posterior
        covariance = belief.covariance[part, part] if model.identify else model.structure.prior
        row = model.structure.describe(sample, belief.mean, covariance)
        converged = row.frequency_std[0] < _CONVERGED_FREQUENCY * row.frequency[0]
        if row.stiffness is not None and row.stiffness_std is not None:
            converged &= np.all(row.stiffness_std < _CONVERGED_STIFFNESS * row.stiffness)
        self._parameters = replace(row, converged=bool(converged and identifier.model_fits))
        self._spectra = self._compare_spectra()
        self._identified = nest("identifier", identifier.save())

    def _compare_spectra(self) -> Spectra | None:
        evidence = self._identifier.evidence
        if evidence is None:
            return None
        frequencies, channels = evidence.bins.centres, evidence.channels
        gain = (2 * np.pi * frequencies[:, None]) ** (4 - 2 * self._model.orders[channels])
        powers = np.full((2, len(frequencies), len(self.setup.sensors)), np.nan)
        powers[:, :, channels] = evidence.powers / gain, self._identifier.modelled / gain
        return Spectra(frequencies, powers[0], powers[1])

    def pending(self) -> Estimates:
        held = self._tracker.smoother
        return Estimates(self.samples_seen - len(held.values), held.values, np.sqrt(held.variances))

    def _skip(self, count: int) -> None:
        self._tracker.skip(count)
        self._identifier.interrupt(count / self.setup.sample_rate)
        self._restart_clock()

    def relearn(self) -> None:
        self._identifier = Identifier(self._model)
        self._tracker.review(self._identifier.posterior)
        self._restart_clock()

    def _restart_clock(self) -> None:
        self._history.clear()
        self._clock, self._starting = 0, self._starting or not self._identifier.informed
        self._describe(self._parameters.sample)

    @property
    def parameters(self) -> Parameters:
        return self._parameters

    @property
    def diagnostics(self) -> Diagnostics:
        model, identifier = self._model, self._identifier
        static = bool(np.any(self._tracker.kalman.present & (model.orders == 0)))
        misfit = identifier.misfit if identifier.informed else None
        warnings = []
        if misfit is not None and not identifier.model_fits:
            warnings.append(
                "The model does not fit the measured spectra, so the uncertainty is widened. "
                "Check the masses, the structure's type and each sensor's floor, scale and sign."
            )
        if identifier.unexplained and not identifier.model_fits:
            warnings.append(
                "No load on the floors explains the latest motion, so the parameters are held and "
                "the loads are unreliable. If the ground is moving, it needs its own accelerometer."
            )
        if identifier.starved:
            warnings.append(
                "No floor sensor gave a usable segment, so the parameters are held. A sensor "
                f"must vary, and miss no more than {MOST_MISSING:.0%} of its samples."
            )
        elif identifier.evidence and model.identify and not identifier.excited:
            warnings.append("The building is too still to identify; the parameters are held.")
        return Diagnostics(
            static_observed=static,
            model_fits=None if misfit is None else identifier.model_fits,
            misfit=misfit,
            noise=np.exp(identifier.posterior.mean[model.noise] / 2),
            spectra=self._spectra,
            warnings=tuple(warnings),
        )

    def _save(self) -> State:
        return {
            "clock": np.array([self._clock, self._starting, self._parameters.sample]),
            **self._identified,
            **nest("history", self._history.save()),
            **nest("tracker", self._tracker.save()),
        }

    def _restore(self, state: Mapping[str, Array]) -> None:
        self._clock, starting, sample = state["clock"].tolist()
        self._starting = bool(starting)
        self._identifier.restore(branch("identifier", state))
        self._history.restore(branch("history", state))
        self._tracker.restore(branch("tracker", state))
        self._describe(sample)


def _to_power(count: int) -> int:
    """How far it is to the next power of two."""
    return (1 << count.bit_length()) - count
