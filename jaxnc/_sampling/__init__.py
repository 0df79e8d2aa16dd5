"""A run on a growing sample of the rows. It is a client of the solver."""
