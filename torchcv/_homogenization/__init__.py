"""The coefficients and the paths of a homogenized equation."""
