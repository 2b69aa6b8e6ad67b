"""`estimate`: from measurements to settings."""
