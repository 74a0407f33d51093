import json

import pytest

from estimators import Setup, UnsuitableError
from estimators.design.damage import expected_smallest_loss, place_sensors
from service.cli import main


def outline(floors, **more):
    sensor = {"name": "roof", "quantity": "acceleration", "floor": floors, "direction": "x"}
    structure = {"type": "outline", "heights": [3.5] * floors, **more}
    return {"sample_rate": 50, "structure": structure, "sensors": [sensor]}


def test_sensors_are_spread_over_the_height_from_the_roof():
    setup = Setup.model_validate(outline(12))
    floors = [sensor.floor for sensor in place_sensors(setup, 4)]
    assert (len(set(floors)), floors[-1]) == (4, 12)
    assert floors[0] <= 4
    with pytest.raises(UnsuitableError, match="1 to 12 sensors"):
        place_sensors(setup, 13)


def test_a_direction_without_a_sensor_is_not_watched_and_gets_one():
    setup = Setup.model_validate(outline(5, plan=[30, 20]))
    along_x, along_y, _ = expected_smallest_loss(setup).T
    assert along_x.max() < 0.3 < 0.9 < along_y.min()
    placed = setup.model_copy(update={"sensors": place_sensors(setup, 3)})
    assert expected_smallest_loss(placed).max() < 0.4


def test_check_prints_the_losses_and_the_places(tmp_path, capsys):
    (path := tmp_path / "building.json").write_text(json.dumps({"id": "a"} | outline(3)))
    assert main(["check", str(path), "--sensors", "2"]) == 0
    printed = capsys.readouterr().out
    assert "With a thermometer  Recommended places" in printed
    assert "The best places for 2 accelerometers" in printed
