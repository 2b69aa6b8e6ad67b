"""How training minimises it."""
