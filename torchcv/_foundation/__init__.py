"""Argument checks, users' functions, seeds, the clock and processes."""
