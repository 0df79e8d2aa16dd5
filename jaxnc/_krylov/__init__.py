"""CG, Lanczos and the tridiagonal eigenproblem. They see a matrix-vector product only."""
