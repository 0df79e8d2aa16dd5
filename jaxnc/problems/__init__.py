"""Test problems, ready for `jaxnc.minimize(problem.fun, problem.x0, problem.args)`.

The `"cute"` suite holds the 34 problems on which Gould, Lucidi, Roma and Toint (2000) tried the
method. They come from the CUTE collection of Bongartz, Conn, Gould and Toint (ACM Transactions on
Mathematical Software 21, 1995), and most are checked against S2MPJ, its translation by Gratton and
Toint.
"""

from jaxnc.problems._catalogue import Problem, get, names

__all__ = ["Problem", "get", "names"]
