"""Rules for integrals over the stationary law, and the dynamics on their grids."""
