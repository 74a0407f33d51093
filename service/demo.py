"""A simulated building that streams into a service: it is learned, then one storey weakens."""

import time
from typing import Any

import numpy as np
import orjson

from estimators.simulation import Simulator, Wind, weakened
from estimators.spec import Rayleigh, Setup
from service.building import Building
from service.errors import UserError
from service.gateway.connection import Connection, GatewayError

ID = "demo"
WEAK_STOREY, LOSS, WEAKENS_AT = 4, 0.2, 90.0  # the time is in seconds from the first sample
STIFFNESSES = np.linspace(6.8e8, 3.2e8, 10)

_PATH = f"/v1/buildings/{ID}"
_RATE = 50
_PACKET = 25  # samples
_LONGEST_PACKET = 500  # while catching up
_MODEL_ERRORS = np.array([0.82, 1.15, 0.9, 1.22, 0.8, 1.12, 1.2, 0.85, 1.18, 0.78])


def building() -> Building:
    """What the service is told. Its storeys are up to 22% off, and its damping too."""
    floors = (2, 3, 4, 5, 7, 9, 10)
    accelerometers = [
        {"name": f"accel-{floor}", "quantity": "acceleration", "floor": floor, "noise": 4e-4}
        for floor in floors
    ]
    gauges = [
        {"name": f"drift-{floor}", "quantity": "drift", "floor": floor, "noise": 5e-6}
        for floor in floors
    ]
    structure = {
        "type": "shear",
        "masses": [3e5] * 10,
        "stiffnesses": (STIFFNESSES * _MODEL_ERRORS).round(-5).tolist(),
        "heights": [4.0] * 10,
        "damping": {"type": "rayleigh", "alpha": 0.25, "beta": 0.003},
    }
    return Building.model_validate(
        {
            "id": ID,
            "name": "Ten-storey office",
            "simulated": True,
            "sample_rate": _RATE,
            "structure": structure,
            "sensors": accelerometers + gauges,
            "alarms": {"drift": 1 / 2000, "comfort": 0.2},
        }
    )


def simulator(seed: int = 1) -> Simulator:
    """The building as it really is."""
    setup = building().setup
    truth = {"stiffnesses": STIFFNESSES.tolist(), "damping": Rayleigh(alpha=0.35, beta=0.002)}
    sound = setup.structure.model_copy(update=truth)
    true_setup = Setup(sample_rate=_RATE, structure=sound, sensors=setup.sensors)
    changes = {WEAKENS_AT: weakened(sound, LOSS, WEAK_STOREY)}
    return Simulator(true_setup, Wind(speed=13), changes=changes, seed=seed)


def stream(connection: Connection, head_start: float = 0) -> None:
    """Stream in real time until the connection is abandoned, after `head_start` seconds at once."""
    described, source = building(), simulator()
    _register_afresh(connection, described)
    print(
        f"Streaming the simulated building {ID!r}. Storey {WEAK_STOREY} loses {LOSS:.0%} of its "
        f"stiffness {WEAKENS_AT:g} s into the record.",
        flush=True,
    )
    start, sent = round(time.time() - head_start, 2), 0
    while not connection.abandoned.wait(start + (sent + _PACKET) / _RATE - time.time()):
        count = min(max(int((time.time() - start) * _RATE) - sent, _PACKET), _LONGEST_PACKET)
        columns = np.ascontiguousarray(source.advance(count).samples.T)
        packet = {
            "start": start + sent / _RATE,
            "channels": dict(zip(described.columns, columns, strict=True)),
        }
        body = orjson.dumps(packet, option=orjson.OPT_SERIALIZE_NUMPY)
        connection.request("POST", f"{_PATH}/frames", body, None)
        sent += count


def _register_afresh(connection: Connection, described: Building) -> None:
    """An earlier run's building has already weakened, so it goes. Any other building stays."""
    if earlier := _status(connection):
        if not earlier["simulated"]:
            raise UserError(f"a building that is not simulated has the id {ID!r}; it is left alone")
        connection.abandoned.wait(4 * _PACKET / _RATE)
        if (_status(connection) or earlier)["last_received"] != earlier["last_received"]:
            raise UserError("another demo is already streaming into this service")
        connection.request("DELETE", _PATH, None, 60)
    connection.request("PUT", _PATH, described.model_dump_json().encode(), 60)


def _status(connection: Connection) -> dict[str, Any] | None:
    try:
        return dict(connection.request("GET", f"{_PATH}/status", None, 60))
    except GatewayError as error:
        if error.status != 404:
            raise
        return None
