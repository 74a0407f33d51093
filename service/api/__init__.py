"""The HTTP and WebSocket API. It keeps nothing of its own, so any number can run."""
