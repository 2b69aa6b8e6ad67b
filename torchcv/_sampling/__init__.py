"""The stationary law: its scales, draws from it, and integration rules for it."""
