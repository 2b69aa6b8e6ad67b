"""Diffusion coefficients from stored positions."""
