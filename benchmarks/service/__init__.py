"""The running service under load. Each module starts its own, on loopback, and stops it."""
