"""`swayline worker`, with a pipeline that misbehaves on orders left in a folder.

An order is a file named for the building, holding {"kind": ..., "from": time, "seconds": ...}.
Trouble comes after the packet has changed the filter, and before the worker can commit it.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path

from service.cli import main
from service.pipeline import Pipeline

folder, real_push_all = Path(sys.argv[1]), Pipeline.push_all


def push_all(pipeline, packets):
    packets = list(packets)
    results = real_push_all(pipeline, packets)
    path = folder / pipeline.building.id
    order = json.loads(path.read_text()) if path.exists() else None
    if order is None or all(packet.start < order["from"] for packet, _ in packets):
        return results
    if order["kind"] == "slow":
        until = time.thread_time() + order["seconds"]
        while time.thread_time() < until and path.exists():
            sum(range(10_000))
        return results
    if order["kind"] != "fail always":
        path.unlink()
    if order["kind"] == "freeze":
        os.kill(os.getpid(), signal.SIGSTOP)
        return results
    raise FloatingPointError("the covariance is not positive")


Pipeline.push_all = push_all
sys.exit(main(sys.argv[2:]))
