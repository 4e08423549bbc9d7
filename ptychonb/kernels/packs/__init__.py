"""Eight neighbouring pixels in vector registers."""
