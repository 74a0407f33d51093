"""The worker: it leases its share of the buildings and runs their pipelines."""
