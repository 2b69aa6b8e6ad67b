"""Derivatives of a result with respect to what the system and the observables capture."""
