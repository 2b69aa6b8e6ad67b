"""Integrators, one a file, and the time loops made of them."""
