"""The status of a pipeline, ready for JSON, with a warning in words for what needs attention."""

import math
from typing import Any

from estimators import Estimator
from estimators.results import Diagnostics
from service.building import Building
from service.pipeline.align import Aligner
from service.pipeline.align.source import Source
from service.pipeline.chain import Chain
from service.pipeline.correct.findings import clock_warnings, geophone_warnings, unstated_geophones
from service.pipeline.results import number
from service.pipeline.watch_status import baseline

_NOTABLE_RATE_ERROR = 1e-3


def describe(building: Building, aligner: Aligner, chain: Chain, pauses: int = 0) -> dict[str, Any]:
    """`pauses` is how many of the gaps lie between one record and the next."""
    estimator, alarms = chain.estimator, chain.alarms
    diagnostics = chain.whole_load.diagnostics
    sensors = chain.cleaner.report()
    noises = [None] * len(sensors) if diagnostics.noise is None else diagnostics.noise.tolist()
    delays = chain.corrector.delays / building.sample_rate
    for sensor, noise, delay in zip(sensors, noises, delays.tolist(), strict=True):
        sensor["noise"], sensor["clock_error"] = number(noise), delay
    for name in diagnostics.off_axis:
        if (sensor := sensors[building.columns[name]])["status"] == "ok":
            sensor["status"] = "off-axis"
    first = float(estimator.parameters.frequency[0])
    shaking = chain.events.shaking(aligner.grid)  # the ground's own spectrum may be as steep
    steep = [] if shaking else unstated_geophones(building, diagnostics.spectra, first)
    geophones = geophone_warnings(building, steep, [s["status"] for s in sensors], delays)
    usable = _usable(building, estimator, diagnostics)
    stream = _stream(building, aligner, diagnostics.model_fits, pauses)
    stream["warnings"] += clock_warnings(building, delays)
    *drift, comfort = alarms.motion.limits
    return {
        "static_observed": bool(diagnostics.static_observed),
        "converged": bool(estimator.parameters.converged),
        "sensors": dict(zip(building.columns, sensors, strict=True)),
        "environment": chain.environment.report(),
        "model": {
            "method": estimator.method,
            "fits": None if diagnostics.model_fits is None else bool(diagnostics.model_fits),
            "misfit": number(diagnostics.misfit),
            "source": diagnostics.model_source,
            "loads_held": bool(diagnostics.loads_held),
            "warnings": [*diagnostics.warnings, *geophones],
            **({"wind": wind} if (wind := chain.whole_load.report()) else {}),
        },
        "usable": usable | {"motion": False, "loads": False} if steep else usable,
        "masses_assumed": _masses_assumed(building),
        "notes": _notes(building, chain),
        "stream": stream,
        "baseline": baseline(alarms.damage),
        "limits": {
            "drift": None if drift[0] is None else drift,
            "comfort": comfort,
            "stiffness": building.alarms.stiffness,
        },
        "open_alarms": sum(not alarms.comfort.hides(alarm) for alarm in alarms.open.values()),
        "shaking": shaking,
    }


def is_guess(building: Building, diagnostics: Diagnostics) -> bool:
    """Whether the model in use is only what is assumed of an outline."""
    return building.structure.type == "outline" and diagnostics.model_source == "description"


def _usable(
    building: Building, estimator: Estimator, diagnostics: Diagnostics
) -> dict[str, bool | None]:
    """None: it rests on a model that has not been checked against the data."""
    parameters = estimator.parameters
    fits = None if diagnostics.model_fits is None else bool(diagnostics.model_fits)
    if is_guess(building, diagnostics):
        fits = False
    return {
        "modes": bool(estimator.modes.modes),
        # Motion follows the sensors once the frequencies are right. Loads need the whole model.
        "motion": diagnostics.model_source != "description" or fits,
        "loads": fits,
        "stiffness": parameters.stiffness is not None and bool(parameters.converged) and fits,
    }


def _masses_assumed(building: Building) -> bool:
    return building.structure.type == "outline" and building.structure.masses is None


def _notes(building: Building, chain: Chain) -> list[str]:
    """What holds however well the model fits."""
    notes = []
    if _masses_assumed(building):
        notes.append(
            "The masses are assumed from the building's size. Loads, internal forces and "
            "stiffness scale with that assumption, and their bands leave it out. Give "
            "structure.masses to correct them."
        )
    if chain.whole_load.ignores_tilt:
        notes.append(
            "Tiltmeters add to the load only under latent-force, and where no sensor "
            "measures displacement or drift. Here they are only recorded."
        )
    quantities = {building.sensors[column].quantity for column in building.horizontal}
    if quantities & {"displacement", "drift"}:
        notes.append(
            "Residual drift is unknown, except where a displacement or drift sensor measures it."
        )
    else:
        notes.append("Residual drift is unknown: no displacement or drift sensor measures it.")
    return notes


def _stream(building: Building, aligner: Aligner, fits: bool | None, pauses: int) -> dict[str, Any]:
    counters = aligner.context.counters
    gateways = [_gateway(building, source) for source in aligner.sources if source.clock]
    warnings = []
    for gateway in gateways:
        names, rate = gateway["channels"], gateway["sample_rate"]
        who = f"The gateway of {names[0]}" if len(gateways) > 1 else "The gateway"
        if abs(error := rate / building.sample_rate - 1) > _NOTABLE_RATE_ERROR:
            warnings.append(
                f"{who} samples at {rate:.5g} Hz by its timestamps, {error:+.2%} off the stated "
                "rate. Its samples are resampled to the stated rate."
            )
        if gateway["behind"] > building.stream.wait:
            warnings.append(
                f"{who} is sending samples from {gateway['behind']:.4g} s before its newest, "
                "which are not used: they are sent again, or its clock was set back."
            )
    if len(gateways) > 1 and fits is not None and not fits:
        warnings.append(
            "The model does not fit, and the samples come from several gateways. Check that "
            "their clocks agree: an error is corrected only where the motion shows it clearly."
        )
    if counters.clock_steps:
        warnings.append(
            f"A gateway's clock jumped ({counters.clock_steps} in all). Where it stepped back, "
            "its samples were dropped until it had caught up."
        )
    if counters.gaps - pauses + counters.clock_steps > 2 + counters.packets / (
        4 * len(aligner.sources)
    ):
        warnings.append(
            "Many packets do not start where the one before ended. Check sample_rate, and that "
            "start is the time of the first sample; for rough timestamps, raise stream.jitter."
        )
    if counters.late_samples:
        warnings.append(
            f"{counters.late_samples} samples came after their time had been processed, and were "
            "not used. If a gateway is slow or sends long packets, raise stream.wait."
        )
    if counters.stray_samples:
        warnings.append(
            f"{counters.stray_samples} samples were stamped far ahead of a stream that went on, "
            "and were not used. Check the gateway's clock."
        )
    return {**vars(counters), "gateways": gateways, "warnings": warnings}


def _gateway(building: Building, source: Source) -> dict[str, Any]:
    clock, rate, behind_end = source.clock, building.sample_rate, source.history.behind_end
    assert clock is not None
    return {
        "channels": [building.sensors[column].name for column in source.columns],
        "sample_rate": rate / clock.step,
        "offset": (clock.place - round(clock.place)) / rate if clock.step == 1 else None,
        # A timestamp is compared with the one before, so each error counts twice.
        "jitter": round(math.sqrt(clock.roughness / 2) / rate, 6),
        "resampled": not clock.on_grid,
        "behind": 0.0 if behind_end is None else max(clock.expected - behind_end, 0) / rate,
    }
