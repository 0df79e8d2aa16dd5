"""Test problems, ready for `jaxnc.minimize(problem.fun, problem.x0, problem.args)`.

The `"cute"` suite holds the 34 problems on which Gould, Lucidi, Roma and Toint (2000) tried the
method. They come from the CUTE collection of Bongartz, Conn, Gould and Toint (ACM Transactions on
Mathematical Software 21, 1995), and most are checked against S2MPJ, its translation by Gratton and
Toint.

The `"small"` suite holds 20 sums of squares with 2 to 12 variables, from Moré, Garbow and Hillstrom
(ACM Transactions on Mathematical Software 7, 1981).

The `"learning"` suite holds five losses of one size each. Networks use tanh, and start with weights
from N(0, 1/fan-in) and zero biases. The data sets come with scikit-learn, the `learning` extra.

- `logistic` (n = 31): logistic regression on the unscaled breast cancer data.
- `factorisation` (18,610): a factorisation of the digits at rank 10.
- `cluster` (192): the Lennard-Jones energy of 64 atoms.
- `classifier` (1,210): a 64-16-10 network on the digits.
- `pinn` (321): a 1-16-16-1 network that solves u'' = -π² sin πt.

Ten more losses make two suites. The defaults may be tuned on `"tuning"`, and never on `"untuned"`,
which shows how they do on a new loss. `"tuning"` holds:

- `mixture` (108): four Gaussians with diagonal covariances, fitted to the wine data.
- `autoencoder` (1,774): a 64-12-6-12-64 network on 200 digits.
- `poisson` (101): Poisson regression on 2,000 rows of correlated features of unlike scales.
- `embedding` (300): multidimensional scaling of 150 digits into the plane.
- `recurrent` (382): a recurrent network that reads 200 digits row by row.

`"untuned"` holds:

- `gaussian_process` (32): the marginal likelihood, with a length for each of 30 features.
- `convolution` (610): a convolutional network on 200 digits.
- `tensor` (1,080): a CP factorisation of 200 digits at rank 5.
- `phase_retrieval` (128): a complex signal from 512 noisy intensities.
- `item_response` (480): a two-parameter logistic model of 400 people's answers to 40 items.

The `"first-call"` suite holds eight more on synthetic data, on which nothing is tuned either.

- `cox` (120): Cox's partial likelihood.
- `bradley_terry` (600): players' skills, from 20,000 matches between neighbours in rank.
- `ising` (576): the pseudo-likelihood of 24 coupled spins.
- `factor_analysis` (200): four factors of 40 variables, by maximum likelihood.
- `independent_components` (144): twelve sources, by maximum likelihood.
- `volatility` (901): the most probable path of a stochastic volatility.
- `experts` (180): a mixture of three linear experts.
- `factorisation_machine` (240): a classifier with pairwise terms of rank 3.

The `"large"` suite holds five losses on scikit-learn's two photographs. A patch is a random square
of pixels, and its class is its photograph and its cell of a 4 × 4 grid. `accelerator=True` gives
the second size.

- `softmax` (1,568 or 13,856): a linear classifier of patches, from zero.
- `network` (6,272 or 123,424): a classifier of patches with two hidden layers.
- `completion` (8,864 or 1,624,576): a low-rank fit to 30% of a matrix of patches.
- `field` (3,523 or 33,795): a sine network from a pixel's place to its colour.
- `denoising` (33,024 or 1,639,680): a noisy photograph, with a penalty that keeps edges.

The problems of the `"bounded"` suite have `bounds`.

- `nonnegative_squares` (100): non-negative least squares with a 200 × 100 normal matrix.
- `nonnegative_factors` (14,888): a non-negative factorisation of the digits at rank 8.
- `obstacle` (2,500): a membrane stretched over an obstacle, on a 50 × 50 grid.
- `kernel` (12): a Gaussian process's hyperparameters, for the diabetes data.
- `hs45` (5) and `hs110` (10): from Hock and Schittkowski, Test Examples for Nonlinear Programming
  Codes (1981).
- `mccormick` (1,000): CUTE's MCCORMCK.

The `"sparse"` suite is for `preconditioners.Sparse`. All but the last two take other sizes.

- `phase_field` (2,000): Allen and Cahn's energy on a line, from a saddle.
- `strip` (6,578): a squeezed neo-Hookean strip, which starts straight and ends buckled.
- `pendulum` (5,100): a swing-up by collocation, with the dynamics as a penalty.
- `plate` (4,096): a clamped plate under compression, from a saddle.
- `condensate` (4,096): Ginzburg and Landau's energy in a cube, from a saddle.
- `city` (6,000) and `spiral` (3,000): pose graphs with many loops, from starts that have drifted.
  Each `fun` is a `sum_of_squares`.
- `pose_graph` (4,800): four laps of a robot in the plane, with its poses numbered at random.
- `smoother` (4,002): an oscillator's path, and two parameters that touch all of it.

Three problems belong to no suite.

- `burgers` (921): a 2-20-20-20-1 network that solves Burgers' equation; see `burgers_error`.
- `burgers_residuals` (609 or 2,241): the same equation at 1,500 points, for a 2-16-16-16-1 network.
  Its `fun` is a `sum_of_squares`, and `fun.residual` suits `least_squares`. `accelerator=True`
  gives 10,000 points and a width of 32.
- `wide_network` (994,570): a 64-w-w-10 network on the digits, with w = 960 unless `n` is given.
"""

from jaxnc.problems._burgers import burgers_error
from jaxnc.problems._catalogue import Problem, get, names

__all__ = ["Problem", "burgers_error", "get", "names"]
