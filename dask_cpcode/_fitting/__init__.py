"""Fitting linear models by sweeps. Needs no scikit-learn. Private."""
