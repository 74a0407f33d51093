"""Estimates during an earthquake, when the sensors must win over the model."""
