"""What the random families share."""

import numpy as np
import scipy.optimize


def register_in(families):
    """A decorator that files a family under its name."""

    def family(draw):
        families[draw.__name__] = draw
        return draw

    return family


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def mixed(rng, decades, size):
    """Units that span up to this many decades, around 1."""
    return 10 ** (decades * rng.uniform(-0.5, 0.5, size))


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def bounded_least(a, y, lower, upper):
    """The least of ½|ax − y|² in a box. BVLS is given columns of one length."""
    norms = np.linalg.norm(a, axis=0)
    box = (lower * norms, upper * norms)
    return scipy.optimize.lsq_linear(a / norms, y, box, method="bvls", tol=1e-14).cost
