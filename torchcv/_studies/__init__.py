"""Calls that are built on the others."""
