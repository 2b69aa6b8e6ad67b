"""From trajectories and static terms to an Estimate."""
