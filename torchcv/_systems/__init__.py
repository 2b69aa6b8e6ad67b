"""Stochastic differential equations, their generators and their integrators."""
