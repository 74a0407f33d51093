"""The Swayline service: ingest, workers, storage, dashboard and command line."""
