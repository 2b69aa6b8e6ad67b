"""`Estimate`, and how it is printed, plotted, combined and logged."""
