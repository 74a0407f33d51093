"""Converts a state of format 1, as releases 0.1 and 0.2 saved it, to the present one."""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import Array
from estimators.latent.filter.statespace import carried_modes
from estimators.latent.model import Gaussian, Model
from estimators.latent.shaking.switch import ShakingSwitch
from estimators.scalars import pack_scalars
from estimators.state import State, branch, nest

_RENAMED = {"history": "buffer", "tracker/doubt": "filter/parameter_error", "tracker": "filter"}
_OLD_MISMATCH_VARIANCE, _OLD_HIGHEST_MODE = 4.0**2, 0.45


def from_format_1(state: Mapping[str, Array], model: Model) -> State:
    """`model` is the one that the description gives, which is the only one that format 1 knew."""
    new = nest("identifier", branch("identifier", state))
    for old, name in _RENAMED.items():
        new |= nest(name, branch(old, state))
    clock, starting, sample, *since_static = state["clock"].tolist()
    new["scalars"] = pack_scalars(
        clock=clock, starting=bool(starting), parameters_sample=sample, since_static=since_static,
        frequency=model.frequency, bends=False, learned_at_rest=not starting,
    )  # fmt: skip
    new |= ShakingSwitch(model).save("shaking/")
    new["identifier/follower"] = pack_scalars()
    new["identifier/status"] = _status(state["identifier/scalars"], starting)

    # The mismatch was one number, which came after the noise. It is now a curve, and comes last.
    mismatch, count = model.noise.stop, model.mismatch.start + 1
    places = np.r_[:mismatch, mismatch + 1 : count, [mismatch] * len(model.mismatch_curve.knots)]
    for name in "identifier/prior", "identifier/posterior":
        belief = Gaussian.restored(state[name], count)
        covariance = belief.covariance[places][:, places]
        covariance[model.mismatch, model.mismatch] += (
            model.mismatch_curve.prior - _OLD_MISMATCH_VARIANCE
        )
        new[name] = Gaussian(belief.mean[places], covariance).saved
    new["filter/theta"] = state["tracker/theta"][places]

    running, grounds = state["tracker/running"], int(model.on_ground.sum())
    scalars, new["filter/added_variance"], means = np.split(
        running, [3, len(running) - 2 * grounds]
    )
    new["filter/ground_means"] = means.reshape(2, grounds)
    new["filter/scalars"] = pack_scalars(
        load_scale=scalars[0], fitted=bool(scalars[1]), refresh_at=int(scalars[2]),
        modes=carried_modes(model.setup.dynamics, model.setup.sample_rate, _OLD_HIGHEST_MODE),
    )  # fmt: skip
    counts, track, new["filter/kalman/absence"], new["filter/kalman/mean"] = np.split(
        state["tracker/kalman/running"], [2, 5, 5 + len(model.orders)]
    )
    undisturbed, stale = map(int, counts)
    new["filter/kalman/scalars"] = pack_scalars(undisturbed=undisturbed, stale=stale, track=track)
    return new


def _status(scalars: Array, starting: bool) -> Array:
    excited, informed, starved, straddling, unexplained, streak, misfit, seconds, *typical = scalars
    phase, steps = "searching" if starting else "pooling", 0
    if straddling:
        phase, steps = "changed", 2 - int(straddling)
    elif unexplained:
        phase, steps = "unexplained", int(unexplained)
    return pack_scalars(
        phase=phase, steps=steps, streak=int(streak), misfit=misfit, seconds=seconds,
        excited=bool(excited), informed=bool(informed), confirmed=bool(informed),
        starved=bool(starved),
        typical=dict(zip(("misfit", "mismatch"), typical, strict=True)),
    )  # fmt: skip
