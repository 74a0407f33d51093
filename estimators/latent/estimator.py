"""`latent-force`: runs the two time scales in step, on a clock that counts samples."""

import math
from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.base import Estimator
from estimators.latent.history import History
from estimators.latent.identifier import Identifier
from estimators.latent.model import Model
from estimators.latent.options import LatentForceOptions
from estimators.latent.tracker import Tracker
from estimators.latent.verdict import compare_spectra, describe, warnings_of
from estimators.results import Diagnostics, Estimates, Parameters, Progress
from estimators.spec import Setup
from estimators.state import Shelf, State, branch

# In eighths of a segment: when everything so far is fitted afresh. Then segments take over.
_FIRST_FITS = (2, 3, 4, 6, 8, 11, 16)
_STATIC_MEMORY = 10.0  # s; a satellite receiver reports far less often than an accelerometer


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
        self._since_static = [0] * int(np.sum(model.static))  # samples, by sensor
        self._describe(0)

    def _advance(self, samples: Array) -> Progress:
        tracker, history = self._tracker, self._history
        first = self.samples_seen - len(tracker.smoother.values)
        stride = min(tracker.tick, history.chunk)
        blocks, rows, done = [], [], 0
        self._note_static(samples)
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

    def _note_static(self, samples: Array) -> None:
        if not any(self._since_static) and not math.isnan(sum(samples[-1].tolist())):
            return
        silent = np.isnan(samples[::-1, self._model.static])
        since = np.array(self._since_static, dtype=np.int64) + len(samples)
        self._since_static = np.where(silent.all(axis=0), since, silent.argmin(axis=0)).tolist()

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
        model, identifier, tracker = self._model, self._identifier, self._tracker
        eighths, late = divmod(self._clock, model.segment * model.decimation // 8)
        if late or (eighths not in _FIRST_FITS if self._starting else eighths % 4 or eighths < 8):
            return False
        restarted = self._starting and eighths == _FIRST_FITS[-1] and self._clock <= sample
        if self._starting:
            self._starting = eighths < _FIRST_FITS[-1]
            kept = 2 * model.segment if self._starting else model.segment // 2
            step, samples = identifier.start, self._history.take(kept)
        else:
            step = identifier.update
            samples = self._history.take(model.segment // 2)[-model.segment :]
        try:
            was_starved, fitted = identifier.starved, step(samples)
            if identifier.waiting and not (was_starved or identifier.starved or tracker.suspicious):
                # Nothing that is shown has changed.
                self._identified = Shelf(identifier.save())
                return False
            tracker.check_zeros(identifier.posterior, samples[-model.segment :])
            if restarted and fitted and identifier.model_fits:
                tracker.recheck_zeros(identifier.posterior, samples)
        except np.linalg.LinAlgError:
            # Samples many orders of magnitude from any building's. They teach nothing.
            identifier.restore(self._identified.named())
            identifier.starved, fitted = True, False
        self._describe(sample if fitted and model.identify else self._parameters.sample)
        return fitted

    def _describe(self, sample: int) -> None:
        """Work out once what stays the same until the next fit."""
        identifier = self._identifier
        self._parameters, self._spectra = describe(identifier, sample), compare_spectra(identifier)
        self._warnings = warnings_of(identifier, self._tracker.unzeroed)
        self._identified = Shelf(identifier.save())

    def pending(self) -> Estimates:
        held = self._tracker.smoother
        return Estimates(self.samples_seen - len(held.values), held.values, np.sqrt(held.variances))

    def _skip(self, count: int) -> None:
        self._tracker.skip(count)
        self._identifier.interrupt(count / self.setup.sample_rate)
        self._restart_clock()

    def relearn(self) -> None:
        # A freed zero may be wrong whatever else was. It stays freed until the first fits end,
        # and `recheck_zeros` can judge it on new samples.
        self._tracker.forget_strikes()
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
        recent = np.array(self._since_static) <= _STATIC_MEMORY * self.setup.sample_rate
        static = bool(np.any(recent & ~self._tracker.unzeroed[model.static]))
        misfit = identifier.misfit if identifier.informed else None
        return Diagnostics(
            static_observed=static,
            model_fits=None if misfit is None else identifier.model_fits,
            misfit=misfit,
            noise=np.exp(identifier.posterior.mean[model.noise] / 2),
            spectra=self._spectra,
            warnings=self._warnings,
        )

    def _save(self) -> State:
        return self._save_under("")

    def _save_under(self, prefix: str) -> State:
        clocks = [self._clock, int(self._starting), self._parameters.sample, *self._since_static]
        return {
            prefix + "clock": np.array(clocks),
            **self._identified.named(prefix + "identifier/"),
            **self._history.save(prefix + "history/"),
            **self._tracker.save(prefix + "tracker/"),
        }

    def _restore(self, state: Mapping[str, Array]) -> None:
        self._clock, starting, sample, *self._since_static = state["clock"].tolist()
        self._starting = bool(starting)
        self._identifier.restore(branch("identifier", state))
        self._history.restore(branch("history", state))
        self._tracker.restore(branch("tracker", state))
        self._describe(sample)


def _to_power(count: int) -> int:
    """How far it is to the next power of two."""
    return (1 << count.bit_length()) - count
