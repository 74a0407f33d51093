"""The whole building's mode shapes, and what the status says can be used."""

from dataclasses import replace

import numpy as np
import pytest

from estimators.geometry import sensor_rows
from estimators.modes import Mode, Modes
from service.pipeline import Pipeline
from service.pipeline.chain import Chain
from service.pipeline.shapes import building_shapes
from tests.support import spatial, streams


def test_a_tracked_mode_gets_the_shape_of_the_models_mode_that_is_like_it():
    building = spatial.truth()
    dynamics = building.dynamics
    read = sensor_rows(building.sensors, 3, 3) @ dynamics.shapes

    def seen(shape, frequency):
        return Mode(0, dynamics.frequencies[frequency], 0, 0, 0, -7 * read[:, shape], 0, 0)

    # The roof sees modes 1 and 4 alike, and only their frequencies tell them apart.
    modes = [seen(0, 0), seen(1, 1), seen(0, 2), seen(3, 3), replace(seen(2, 2), frequency=3.1)]
    modes[1].shape[0] = np.nan
    first, second, wrong_shape, fourth, wrong_frequency = building_shapes(
        modes, dynamics, building.sensors
    )
    for found, mode in ((first, 0), (second, 1), (fourth, 3)):
        np.testing.assert_allclose(found, -7 * dynamics.shapes[:, mode].reshape(3, 3))
    assert wrong_shape is wrong_frequency is None


def test_nothing_of_an_outline_is_usable_before_there_are_data():
    status = Pipeline(spatial.outline()).status()
    assert set(status["usable"].values()) == {False}
    assert (status["model"]["source"], status["masses_assumed"]) == ("description", True)
    assert "scale with that assumption" in status["notes"][0]
    assert "no displacement or drift sensor" in status["notes"][1]


@pytest.mark.parametrize("method", ["latent-force", "mvu"])
def test_a_described_model_is_unchecked_at_first_and_its_modes_are_tracked(method):
    building = streams.building(estimator={"method": method})
    status = Pipeline(building).status()
    assert (status["usable"]["loads"], status["masses_assumed"]) == (None, False)
    pipeline, results = streams.run(building, streams.in_wind(60))
    assert pipeline.status()["usable"]["modes"]
    assert pipeline.modes.time == results.modes[-1].time == pytest.approx(streams.EPOCH + 59.98)
    assert pipeline.modes.modes.modes[0].frequency == pytest.approx(1.227, rel=0.02)
    assert Pipeline.resume(pipeline.save()).modes.fields() == pipeline.modes.fields()
    pipeline.change(spatial.outline())
    assert pipeline.modes is None


@pytest.mark.parametrize(
    ("building", "lowest", "wanted"),
    [
        (spatial.outline(), 0.4, 0.4),
        (streams.building(), 1.1, 1.1),
        (streams.building(), 3.4, 1.227),
    ],
)
def test_the_checks_run_at_the_tracked_first_frequency(building, lowest, wanted, monkeypatch):
    chain = Chain(building)
    tracked = Modes(0, (Mode(0, lowest, 0.01, 0.02, 0.01, np.ones(3), 0.1, 1e-5),))
    monkeypatch.setattr(type(chain.estimator), "modes", tracked)
    assert chain._first_frequency()[0] == pytest.approx(wanted, rel=1e-3)
