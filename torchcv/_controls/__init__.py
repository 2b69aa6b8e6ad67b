"""Approximate solutions of the Poisson equation, and their training."""
