"""Ensembles, which draw states from the stationary law."""
