"""Measurements of speed, memory and accuracy. Each module runs with `python -m`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # read when NumPy is imported
