"""Transport coefficients from stored series."""
