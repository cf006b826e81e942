"""Reading cubes."""
