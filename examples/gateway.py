"""Register a building and stream its sensors: python gateway.py [URL]"""

import json
import sys
import time
from pathlib import Path

from estimators.simulation import Simulator, Wind
from service.building import Building
from service.gateway import Gateway

MG, MM = 0.00980665, 0.001  # the sensors' units in building.json
url = sys.argv[1] if sys.argv[1:] else "http://127.0.0.1:8000"
building = json.loads(Path(__file__).with_name("building.json").read_text())
logger = Simulator(Building(**building).setup, Wind(speed=20))  # stands in for your hardware

with Gateway(url, building["id"], building["sample_rate"]) as gateway:
    gateway.register(building)
    start = time.time()
    while True:
        time.sleep(0.5)
        first, roof, sway = logger.advance(25).samples.T
        gateway.add(start, {"first": first / MG, "roof": roof / MG, "sway": sway / MM})
        start += 0.5
