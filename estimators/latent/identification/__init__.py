"""From cross-spectra and tracked modes to a posterior of the parameters: the slow time scale."""
