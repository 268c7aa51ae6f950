"""Correlations in time, spectra and gaps."""
