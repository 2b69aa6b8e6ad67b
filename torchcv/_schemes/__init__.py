"""Integrators, one a file; the limits on their steps; and the time loops made of them."""
