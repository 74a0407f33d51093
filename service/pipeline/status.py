"""The status of a pipeline, ready for JSON, with a warning in words for what needs attention."""

import math
from typing import Any

from service.building import Building
from service.pipeline.align import Aligner
from service.pipeline.align.source import Source
from service.pipeline.chain import Chain

_NOTABLE_RATE_ERROR = 1e-3


def describe(building: Building, aligner: Aligner, chain: Chain) -> dict[str, Any]:
    estimator, alarms = chain.estimator, chain.alarms
    diagnostics = estimator.diagnostics
    sensors = chain.cleaner.report()
    noises = [None] * len(sensors) if diagnostics.noise is None else diagnostics.noise.tolist()
    for sensor, noise in zip(sensors, noises, strict=True):
        sensor["noise"] = _number(noise)
    *drift, comfort = alarms.motion.limits
    return {
        "static_observed": bool(diagnostics.static_observed),
        "converged": bool(estimator.parameters.converged),
        "sensors": dict(zip(building.columns, sensors, strict=True)),
        "model": {
            "method": estimator.method,
            "fits": None if diagnostics.model_fits is None else bool(diagnostics.model_fits),
            "misfit": _number(diagnostics.misfit),
            "warnings": list(diagnostics.warnings),
        },
        "stream": _stream(building, aligner, diagnostics.model_fits),
        "baseline": alarms.stiffness.baseline,
        "limits": {
            "drift": None if drift[0] is None else drift,
            "comfort": comfort,
            "stiffness": building.alarms.stiffness,
        },
        "open_alarms": len(alarms.open),
    }


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _stream(building: Building, aligner: Aligner, fits: bool | None) -> dict[str, Any]:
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
            "their clocks agree: a constant error of one of them cannot be seen or corrected."
        )
    if counters.clock_steps:
        warnings.append(
            f"A gateway's clock jumped ({counters.clock_steps} in all). Where it stepped back, "
            "its samples were dropped until it had caught up."
        )
    if counters.gaps + counters.clock_steps > 2 + counters.packets / (4 * len(aligner.sources)):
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
