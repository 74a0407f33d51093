"""Recursive identification, as a state machine over the phases below.

Segments are pooled while the weather and the sensors stay the same. A pool is fitted as a whole
as it grows; when it ends, its posterior is the next one's prior.

    SEARCHING --first fits done--> POOLING <--> CHANGED, UNEXPLAINED
        |                           |     ^
        +---the model does not fit--+     | set free, it fits
                    v                     |
                FOLLOWING ----------------+          An outline starts here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from enum import StrEnum

import numpy as np

from estimators.arrays import Array
from estimators.latent.identification import following
from estimators.latent.identification.changes import FITS, carry_over
from estimators.latent.identification.hypotheses import Hypothesis, TypicalFit
from estimators.latent.identification.modal_update import ModalFit
from estimators.latent.identification.pairing import principal, strong_ids
from estimators.latent.identification.pooling import (
    PATIENCE,
    Outcome,
    add_segment,
    bins_for,
    first_evidence,
    fit_first,
    may_wait,
    patience,
    with_unfitted_noise,
)
from estimators.latent.identification.scoring import evaluate, fit, fit_afresh
from estimators.latent.model import TOLERABLE_ERROR, Gaussian, Model
from estimators.latent.spectra.periodogram import Evidence, measure, usable_channels
from estimators.modes import Modes
from estimators.scalars import pack_scalars, unpack_scalars
from estimators.state import State, branch, nest

_HOPELESS = 0.5  # a fit that leaves this share of the motion unexplained says nothing
_STRADDLING = 2  # half-overlapping segments that can hold samples from before a sudden change
_DECISIVE = 10.0  # log odds
_REMEMBERED_MODES = 12
_LONGEST_ABSENCE = 4  # publications for which the first mode is kept when the tracker loses it


class Phase(StrEnum):
    SEARCHING = "searching"  # all the samples so far are fitted afresh, from the description
    POOLING = "pooling"  # segments refine the posterior, and are tested for a change
    CHANGED = "changed"  # a stiffness has jumped; segments that may straddle that are not kept
    UNEXPLAINED = (
        "unexplained"  # neither load nor damage explains the motion; the structure is held
    )
    FOLLOWING = "following"  # the tracked modes give the structure, and the spectra only the rest


@dataclass
class Status:
    """Everything that the identifier knows beside its arrays."""

    phase: Phase
    steps: int = 0  # in this phase: segments, or while FOLLOWING fits
    streak: int = 0  # segments in a row that were like those before them
    failures: int = 0  # recent fits in which the model did not fit, less those in which it did
    misfit: float = 1.0
    excited: bool = False  # by the latest evidence
    informed: bool = False  # by any evidence
    confirmed: bool = False  # the model has fitted at some time
    starved: bool = False  # the latest samples were of no use
    seconds: float = 0.0  # since the prior was formed
    modes_sample: int = 0  # of the tracked modes that were last looked at
    searched: list[int] = field(default_factory=list)  # ids of the strong modes at the last search
    paired: list[int] = field(
        default_factory=list
    )  # ids of the modes that have a place in the model
    places: list[int] = field(default_factory=list)
    absences: int = 0  # publications in a row that lacked the lowest of those modes
    certain: bool = False  # that those places are right
    refinements: int = 0  # times that the structure has been set free
    fits_to_refinement: int = 0


class Identifier:
    """`model` is replaced when the tracked modes show its family or time scale to be wrong."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.prior = self.posterior = model.prior
        self.evidence: Evidence | None = None
        self.modelled = np.empty((0, 0))  # the fitted power in each bin and channel
        outline = model.setup.structure.type == "outline"
        self.status = Status(Phase.FOLLOWING if outline and model.identify else Phase.SEARCHING)
        self._waiting: Evidence | None = None
        self._typical = TypicalFit()

    @property
    def waiting(self) -> bool:
        """Whether the latest segment was put by, to be fitted with later ones."""
        return self._waiting is not None

    @property
    def guessing(self) -> bool:
        """Whether the structure is still an outline's assumed one, or rests on doubtful pairs."""
        return self.status.phase is Phase.FOLLOWING and not self.status.certain

    @property
    def unconfirmed(self) -> bool:
        """Whether the motion has been seen, and neither a fit nor a first mode explains it."""
        status = self.status
        return self.guessing or (status.informed and not (status.confirmed or status.certain))

    @property
    def model_fits(self) -> bool:
        status = self.status
        # One odd segment, as a gust front gives, is no verdict on the model.
        allowed = 2 * FITS if (status.phase, status.steps) == (Phase.UNEXPLAINED, 1) else FITS
        return status.misfit < allowed and self.model.flaws(self.posterior.mean) < TOLERABLE_ERROR

    def start(self, samples: Array, modes: Modes | None = None) -> bool:
        """Fit all the samples so far afresh. True if there is a new fit."""
        evidence = first_evidence(self.model, self.posterior, samples, _harmonics(modes))
        self.status.starved = evidence is None
        if evidence is None:
            return False
        if self.status.phase is Phase.FOLLOWING:
            self._follow(evidence, samples, modes)
            return True
        trusted = self.status.excited and self.model_fits
        if self.status.phase is Phase.SEARCHING:
            self.prior = self.model.prior
        self._accept(fit_first(self.model, self.posterior, self.prior, evidence, trusted), samples)
        self._consult(modes, samples)
        return True

    def update(self, samples: Array, modes: Modes | None = None) -> bool:
        """Take the next half-overlapping segment. True if there is a new fit."""
        model, status = self.model, self.status
        status.seconds += len(samples) / 2 / model.rate
        channels = usable_channels(samples, model.on_ground)
        status.starved = not len(channels)
        if status.starved:
            return False
        if status.phase is Phase.FOLLOWING:
            return self._gather(samples, channels, modes)
        if status.phase is Phase.SEARCHING:
            self._enter(Phase.POOLING)
        if self._pool(samples, channels, _harmonics(modes)):
            self._consult(modes, samples)
            return True
        return False

    def interrupt(self, seconds: float) -> None:
        """Let time pass without samples."""
        self.status.seconds, self.status.streak = self.status.seconds + seconds, 0
        if self.status.phase is Phase.FOLLOWING:
            self._waiting = None
            return
        self._end_pool(same_weather=False)
        self.posterior = Gaussian(self.posterior.mean, self.prior.covariance)

    def _enter(self, phase: Phase) -> None:
        self.status.phase, self.status.steps = phase, 0

    # POOLING, CHANGED and UNEXPLAINED

    def _pool(self, samples: Array, channels: Array, harmonics: Sequence[float]) -> bool:
        status, pool = self.status, self.evidence
        may_grow = status.phase is Phase.POOLING and pool is not None and pool.bins.avoid(harmonics)
        step = add_segment(
            self.model, self.posterior, pool, self._waiting, samples, channels,
            misfit=status.misfit, streak=status.streak, may_grow=may_grow,
        )  # fmt: skip
        status.streak = (
            0 if step.outcome in (Outcome.DIFFERENT, Outcome.NEW_WEATHER) else status.streak + 1
        )
        if step.outcome is Outcome.WAITING:
            self._waiting = step.evidence
            return False
        if step.evidence and step.likelihood:
            evidence, found = (
                step.evidence,
                fit(step.likelihood, step.evidence, self.prior, rounds=6),
            )
        else:
            model, theta = self.model, self.posterior.mean
            self._end_pool(same_weather=step.outcome is not Outcome.NEW_WEATHER)
            bins = bins_for(model, self.posterior, len(samples), harmonics)
            evidence = measure(samples, channels, model.orders, bins)
            if step.outcome is Outcome.NEW_WEATHER:
                found = fit_afresh(model, theta, evidence, self.prior)
            else:
                found = fit(evaluate(model, theta, evidence), evidence, self.prior)
        self._conclude(Hypothesis(self.model, evidence, self.prior, found), samples)
        return True

    def _end_pool(self, same_weather: bool) -> None:
        status = self.status
        belief = self.prior if status.phase is Phase.CHANGED else self.posterior
        misfit = status.misfit if status.excited and status.phase is not Phase.UNEXPLAINED else 1
        self.prior = carry_over(self.model, belief, status.seconds, same_weather, misfit)
        self.evidence = self._waiting = None
        status.seconds = 0.0
        if status.phase is Phase.CHANGED:
            status.steps += 1
            if status.steps == _STRADDLING:
                self._enter(Phase.POOLING)

    def _conclude(self, plain: Hypothesis, samples: Array) -> None:
        status = self.status
        typical = self._typical if self.model.identify and status.informed else None
        best = plain.explained(typical)
        waited = status.steps if status.phase is Phase.UNEXPLAINED else 0
        if typical and best.found.excited and waited < patience(best, self.posterior, typical):
            if status.phase is not Phase.CHANGED:
                status.phase, status.steps = Phase.UNEXPLAINED, waited + 1
            self._accept(plain, samples, held=self.posterior)
            return
        if best.jumped or status.phase is Phase.UNEXPLAINED:
            self._enter(Phase.CHANGED if best.jumped else Phase.POOLING)
        self._accept(best, samples)

    def _accept(self, hypothesis: Hypothesis, samples: Array, held: Gaussian | None = None) -> None:
        """With `held`, or with evidence that says nothing of it, the structure stays as it was."""
        model, status, part = self.model, self.status, self.model.lasting
        status.excited = hypothesis.found.excited
        status.informed |= status.excited
        learns = held is None and status.excited and model.identify
        if learns and status.phase is not Phase.CHANGED:
            hypothesis = hypothesis.with_flaws()
        self.prior, found, evidence = hypothesis.prior, hypothesis.found, hypothesis.evidence
        posterior = found.posterior
        if learns and found.mismatch < _HOPELESS:
            self._typical = TypicalFit(found.misfit, found.mismatch)
        else:
            posterior = posterior.with_part(part, (held or self.prior).part(part))
        self.posterior = with_unfitted_noise(model, posterior, evidence, samples)
        self.evidence, self._waiting = evidence, None
        status.misfit, self.modelled = found.misfit, np.einsum("bii->bi", found.spectra).real.copy()
        if status.excited:
            status.confirmed |= self.model_fits
            status.failures = max(0, status.failures + (-1 if self.model_fits else 1))

    def _consult(self, modes: Modes | None, samples: Array) -> None:
        """Turn to the tracked modes if the model keeps failing, or may have mistaken its first."""
        model, status, evidence = self.model, self.status, self.evidence
        if not (modes and modes.modes and model.identify and status.excited and evidence):
            return
        # A model that once fitted gets time to explain a change, which the modes are slow to show.
        failed = status.failures > (
            0 if status.phase is Phase.SEARCHING else PATIENCE + _STRADDLING
        )
        settled = status.phase in (Phase.SEARCHING, Phase.POOLING)
        if modes.sample == status.modes_sample or not (failed or settled):
            return
        theta, status.modes_sample = self.posterior.mean, modes.sample
        new = self._begin_search(modes)
        if not (failed or (new and not following.has_strong_modes(model, theta, modes))):
            return
        rival, found = following.model_from_modes(model, principal(model, modes))
        if (first := following.first_frequency(found)) is None:
            return  # without a first mode, the tracked ones say less than a poor fit does
        # Vortex shedding can pass for a mode, so against a model that fits the spectra decide.
        if failed or (
            not following.has_frequency(model, theta, first)
            and following.log_odds(rival, found, model, theta, evidence) > _DECISIVE
        ):
            self._enter(Phase.FOLLOWING)
            self._take(rival, found)
            if rival is model:
                self._follow(evidence, samples, modes)

    def _begin_search(self, modes: Modes) -> bool:
        """Whether a strong mode has come since the last search. If so, one is noted as made."""
        strong = strong_ids(principal(self.model, modes))
        if set(strong) <= set(self.status.searched):
            return False
        self.status.searched = [*self.status.searched[-_REMEMBERED_MODES:], *strong]
        return True

    # FOLLOWING

    def _gather(self, samples: Array, channels: Array, modes: Modes | None) -> bool:
        """Between two fits, the filter's innovations follow the level of the load."""
        model, waiting = self.model, self._waiting
        alike = waiting is not None and np.array_equal(waiting.channels, channels)
        bins = (
            waiting.bins
            if waiting and alike
            else bins_for(model, self.posterior, len(samples), _harmonics(modes))
        )
        latest = measure(samples, channels, model.orders, bins)
        evidence = waiting.merged(latest) if waiting and alike else latest
        news = modes is not None and modes.sample != self.status.modes_sample
        if not news and self.evidence and may_wait(model, evidence):
            self._waiting = evidence
            return False
        self._follow(evidence, samples, modes)
        if self.model is model and not following.can_refine(model, evidence):
            self._waiting = evidence
        return True

    def _follow(self, evidence: Evidence, samples: Array, modes: Modes | None) -> None:
        model, status = self.model, self.status
        afresh = self.evidence is None or not status.excited or not status.steps
        if modes and modes.sample != status.modes_sample:
            status.modes_sample = modes.sample
            if modes.modes and self._update_structure(modes):
                afresh = True
            if self.model is not model:
                return
        held = following.fit_inputs(model, self.posterior.mean, evidence, afresh)
        status.steps, status.seconds = status.steps + 1, 0.0
        status.fits_to_refinement -= 1
        due = status.fits_to_refinement <= 0 and following.can_refine(model, evidence)
        if due and status.certain and held.found.excited:
            # Each failure doubles the wait, since a real building may never fit.
            status.fits_to_refinement = 2 ** min(status.refinements, 6)
            status.refinements += 1
            held = held.explained(None)
            free = following.refine(held).explained(None)
            first = model.structure.dynamics(self.posterior.mean).frequencies[min(status.places)]
            kept = first if min(status.places) < model.axes else None
            if free.found.fits and following.has_frequency(model, free.found.posterior.mean, kept):
                status.failures = 0
                self._enter(Phase.POOLING)
                self._accept(free, samples)
                return
        self._accept(held, samples, held=self.posterior)

    def _update_structure(self, modes: Modes) -> bool:
        """Returns whether the pairs were searched for afresh."""
        model, status = self.model, self.status
        modes, places = (
            principal(model, modes),
            dict(zip(status.paired, status.places, strict=True)),
        )
        known = status.certain and any(mode.id in places for mode in modes.modes)
        lowest = modes.modes[0]
        absent = status.certain and following.lacks_first(
            model, self.posterior.mean, status.places, modes
        )
        status.absences = status.absences + 1 if absent else 0
        if 0 < status.absences <= _LONGEST_ABSENCE:
            return False  # or the next mode up would pass for the first
        misplaced = lowest.id not in places and lowest.id in strong_ids(modes)
        afresh = self._begin_search(modes) or misplaced or not known
        if afresh:
            self._take(*following.model_from_modes(model, modes))
        else:
            self._take(model, following.follow_modes(model, self.posterior.mean, places, modes))
        return afresh

    def _take(self, model: Model, found: ModalFit) -> None:
        belief = self.posterior
        if model is not self.model:
            belief = Gaussian(model.translate(self.model, belief.mean), model.prior.covariance)
            self.model, self.prior = model, model.prior
            self.evidence = self._waiting = None
        self.posterior = belief.with_part(model.structural, found.belief)
        self.status.paired = [mode.id for mode in found.modes]
        self.status.places, self.status.certain = list(found.places), found.certain

    def save(self) -> State:
        return {
            "prior": self.prior.saved,
            "posterior": self.posterior.saved,
            "modelled": self.modelled,
            "status": pack_scalars(**asdict(self.status), typical=asdict(self._typical)),
            **nest("evidence", self.evidence.saved if self.evidence else {}),
            **nest("waiting", self._waiting.saved if self._waiting else {}),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        self.prior = Gaussian.restored(state["prior"], self.model.size)
        self.posterior = Gaussian.restored(state["posterior"], self.model.size)
        status = unpack_scalars(state["status"])
        self._typical = TypicalFit(**status.pop("typical"))
        self.status = Status(Phase(status.pop("phase")), **status)
        self.modelled = state["modelled"]
        self.evidence = Evidence.restored(branch("evidence", state))
        self._waiting = Evidence.restored(branch("waiting", state))


def _harmonics(modes: Modes | None) -> Sequence[float]:
    return modes.harmonics if modes else ()
