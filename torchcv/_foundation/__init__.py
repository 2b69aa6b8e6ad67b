"""Argument checks, users' functions, options, the clock, progress, processes and results."""
