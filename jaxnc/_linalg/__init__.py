"""Vectors and Krylov methods. They see a matrix only through its products."""
