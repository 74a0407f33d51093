"""The Kalman filter on the identified model: the fast time scale."""
