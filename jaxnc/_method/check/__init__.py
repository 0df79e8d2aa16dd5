"""The check for a saddle, which runs once the stopping test has passed.

- `eigen.probe` looks for negative curvature by CG from a random vector, inside a pass of the loop.
  Where H is factorised, the factors answer instead.
- `restarts.after_descent` runs between two descents. Where curvature cannot decide, it has
  `perturb` search a flat direction, and restarts the descent from there. `degenerate` says
  which entries on a bound the next probe looks at.
"""
