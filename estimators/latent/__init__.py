"""The default method: a Kalman filter on structure and load, tuned by maximum likelihood."""
