"""Settings of the published methods. None of them is needed."""

from typing import Annotated, Literal

from pydantic import Field

from estimators.spec import Spec

MAX_MODES = 48
MAX_PARTICLES = 100_000

Newtons = Annotated[float, Field(ge=1e-12, le=1e12)]
Seconds = Annotated[float, Field(ge=0.001, le=600)]
_MODEL_ERROR = "Relative std of each stated storey stiffness, or of each squared frequency"
_STIFFNESS_DRIFT = "Std of the random walk of relative stiffness, over a first period"


class PublishedOptions(Spec):
    modes: int | None = Field(
        None, ge=1, le=MAX_MODES, description="Lowest modes to keep; chosen when absent"
    )
    model_error: float = Field(0.1, ge=0, le=1, description=_MODEL_ERROR)


class UnbiasedOptions(PublishedOptions):
    drift_cure: Literal["pseudo-displacement", "none"] = Field(
        "pseudo-displacement", description="What holds the load where no sensor sees it at rest"
    )
    process_noise: float = Field(
        0, ge=0, le=10, description="Unexplained force on each mode, over its rms inertia force"
    )


class MvuOptions(UnbiasedOptions):
    method: Literal["mvu"] = "mvu"
    space: Literal["auto", "physical", "modal"] = Field(
        "auto", description="Physical needs an accelerometer on every loaded floor"
    )


class LearningOptions(PublishedOptions):
    model_error: float = Field(0.25, ge=0, le=1, description=_MODEL_ERROR)
    identify: bool = Field(True, description="Learn the parameters, or keep them as given")
    stiffness_drift: float = Field(0.001, ge=0, le=0.1, description=_STIFFNESS_DRIFT)


class ModalEmvuOptions(LearningOptions, UnbiasedOptions):
    method: Literal["modal-emvu"] = "modal-emvu"
    process_noise: float = Field(
        0.02, ge=0, le=10, description="Unexplained force on each mode, over its rms inertia force"
    )
    parameters: Literal["auto", "storeys", "modes"] = Field(
        "auto", description="Storey stiffness with damping, or frequencies with damping ratios"
    )
    load_prior: bool = Field(
        False, description="Take the load to be smooth in time and over height, like wind"
    )
    hold_unidentifiable: bool = Field(
        True, description="Keep as given whatever these sensors cannot identify"
    )


class ModalKalmanOptions(PublishedOptions):
    method: Literal["modal-kalman"] = "modal-kalman"
    feedback: Literal["auto", "displacement", "velocity", "acceleration"] = Field(
        "auto", description="The sensors to use; displacement includes drift"
    )
    noise_factor: float | None = Field(
        None, ge=1e-24, le=1e12, description="Measurement over load variance; else by L-curve"
    )
    energy: float = Field(0.99, gt=0, le=1, description="Share that the chosen modes must hold")


class KalmanRlsOptions(PublishedOptions):
    method: Literal["kalman-rls"] = "kalman-rls"
    weighting: Literal["adaptive"] | Annotated[float, Field(ge=0.001, le=1)] = Field(
        "adaptive", description="The weight that each sample leaves to those before it"
    )
    load_noise: Newtons | None = Field(
        None, description="Std of the Kalman filter's process noise, N; chosen when absent"
    )


class ParticleOptions(LearningOptions):
    method: Literal["particle"] = "particle"
    stiffness_drift: float = Field(0.005, ge=0, le=0.1, description=_STIFFNESS_DRIFT)
    particles: int | None = Field(
        None, ge=64, le=MAX_PARTICLES, description="Up to 16,000 when absent, by the model's size"
    )
    islands: int | None = Field(
        None, ge=1, le=16, description="Groups that are resampled apart; up to 8 when guided"
    )
    proposal: Literal["guided", "prior"] = Field(
        "guided", description="Steer each particle by the new sample, or draw it blindly"
    )
    resample_below: float = Field(0.5, gt=0, le=1, description="Effective share of the particles")
    load_step: Newtons | None = Field(
        None, description="Std of the load's change over a sample, N; chosen when absent"
    )
    process_noise: float = Field(
        0.002, ge=0, le=1, description="Std added to the motion each sample, over its rms"
    )
    drift_correction: bool = Field(True, description="Reset slow motion from the accelerometers")
    correction_interval: Seconds | None = Field(None, description="s; a third of a first period")
    cutoff: float | None = Field(
        None, ge=1e-3, le=1e3, description="High-pass corner, Hz; 0.28 of the first frequency"
    )
    lag: Seconds | None = Field(
        None, description="Seconds of later samples that the correction uses; 1 / cutoff"
    )
    seed: int = Field(0, ge=0, lt=2**32)


AnyPublished = (
    MvuOptions | ModalEmvuOptions | ModalKalmanOptions | KalmanRlsOptions | ParticleOptions
)
