"""The public classes, each a dynamics joined to its stationary law."""
