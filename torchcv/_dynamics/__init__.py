"""What an SDE is: its drift, noise, density, geometry and generator."""
