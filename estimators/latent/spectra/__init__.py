"""Measured and modelled cross-spectra, and Whittle's likelihood of the one given the other."""
