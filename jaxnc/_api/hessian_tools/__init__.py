"""Tools for studying the Hessian, one in each file."""
