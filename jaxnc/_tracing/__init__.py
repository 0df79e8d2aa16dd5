"""From the user's function and pytree to a program and a vector."""
