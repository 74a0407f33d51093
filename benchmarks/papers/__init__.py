"""The five papers' cases, each run with its own method and with `latent-force`."""
