"""Test problems, ready for `jaxnc.minimize(problem.fun, problem.x0, problem.args)`.

The `"cute"` suite holds the 34 problems on which Gould, Lucidi, Roma and Toint (2000) tried the
method. They come from the CUTE collection of Bongartz, Conn, Gould and Toint (ACM Transactions on
Mathematical Software 21, 1995), and most are checked against S2MPJ, its translation by Gratton and
Toint.

The `"learning"` suite holds five losses of one size each. Networks use tanh, and start with weights
from N(0, 1/fan-in) and zero biases. The data sets come with scikit-learn, the `learning` extra.

- `logistic` (n = 31): logistic regression on the unscaled breast cancer data.
- `factorisation` (18,610): a factorisation of the digits at rank 10.
- `cluster` (192): the Lennard-Jones energy of 64 atoms.
- `classifier` (1,210): a 64-16-10 network on the digits.
- `pinn` (321): a 1-16-16-1 network that solves u'' = -π² sin πt.

Two problems belong to no suite.

- `burgers` (921): a 2-20-20-20-1 network that solves Burgers' equation; see `burgers_error`.
- `wide_network` (994,570): a 64-w-w-10 network on the digits, with w = 960 unless `n` is given.
"""

from jaxnc.problems._burgers import burgers_error
from jaxnc.problems._catalogue import Problem, get, names

__all__ = ["Problem", "burgers_error", "get", "names"]
