"""Compiled loops. They release the GIL, and are cached between runs."""
