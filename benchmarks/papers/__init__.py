"""The five papers' cases, each run with its own method and with `latent-force`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # read when NumPy is imported
