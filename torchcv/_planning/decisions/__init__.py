"""Pure functions of measured numbers. They run nothing and read no clock."""
