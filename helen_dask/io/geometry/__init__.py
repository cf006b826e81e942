"""Where pixels lie on the ground, and where bands lie in the spectrum."""
