"""The unknowns, and the forward model S with its adjoint."""
