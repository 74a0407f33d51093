"""Print a building's live results: python subscriber.py [WS_URL]"""

import json
import sys

from websockets.sync.client import connect

url = sys.argv[1] if sys.argv[1:] else "ws://127.0.0.1:8000"

with connect(f"{url}/v1/buildings/example/live?fields=base_shear", max_size=None) as socket:
    for text in socket:
        message = json.loads(text)
        if message["type"] == "estimates":
            print(f"base shear {message['base_shear'][-1] / 1000:.1f} kN", flush=True)
        elif message["type"] == "parameters":
            print(f"first mode {message['frequency'][0]:.3f} Hz", flush=True)
        elif message["type"] == "alarm":
            print(f"{message['kind']} alarm {message['event']}", flush=True)
