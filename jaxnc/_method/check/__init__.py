"""The check for a saddle, which runs once the stopping test has passed.

- `eigen.probe` looks for negative curvature by CG from a random vector, and `eigen.certificate`
  keeps what it, or a factorisation, has shown. Both run inside a pass of the loop.
- `restarts.after_descent` runs between two descents. Where curvature cannot decide, it has
  `perturb` search a flat direction, and restarts the descent from there.
"""
