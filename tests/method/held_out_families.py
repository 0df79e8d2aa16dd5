"""Families that are put aside, to show how the rules fare on problems that did not shape them.

They run only with `--held-out`. Once one has guided a change, move it to the others.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import jaxnc
from tests.method.drawing import log_uniform, mixed, register_in
from tests.method.oracle import Case

FAMILIES = {}
family = register_in(FAMILIES)


def item_response_loss(x, answers, asked):
    slopes, difficulties, abilities = jnp.split(x, [16, 32])
    logits = slopes * (abilities[:, None] - difficulties)
    likelihood = jnp.sum(asked * (jax.nn.softplus(logits) - answers * logits))
    return likelihood + abilities @ abilities / 2 + difficulties @ difficulties / 18


@family
def item_response(rng, digits):
    """Birnbaum's model for 16 items and 100 people, with normal priors and bounded slopes."""
    logits = log_uniform(rng, 0.4, 2.5, 16) * (rng.normal(size=(100, 1)) - rng.normal(size=16))
    answers = rng.random((100, 16)) < scipy.special.expit(logits)
    asked = rng.random((100, 16)) < rng.uniform(0.6, 1)
    lower, upper = np.repeat([[0, -np.inf], [rng.uniform(2.5, 6), np.inf]], [16, 116], axis=1)
    start = np.repeat([rng.choice([0, 1, 1]), 0], [16, 116])
    return Case(item_response_loss, start, (answers, asked), 1.0, bounds=(lower, upper))


def topics_loss(x, counts):
    weights, topics = jnp.split(x.reshape(-1, 3), [len(counts)])
    rates = weights @ topics.T + 0.01
    return jnp.sum(rates - counts * jnp.log(rates))


@family
def nonnegative_factorisation(rng, digits):
    """Poisson counts of 20 words in 24 documents, from three sparse topics."""
    rates = rng.gamma(0.6, size=(24, 3)) @ rng.gamma(0.6, size=(3, 20))
    counts = rng.poisson(log_uniform(rng, 2, 50) * rates)
    start = np.sqrt(counts.mean() / 3) * (1 + rng.choice([0, 0.9, 0.9]) * rng.uniform(-1, 1, 132))
    return Case(topics_loss, start, (counts,), 1.0, bounds=(np.zeros(132), np.full(132, np.inf)))


@jaxnc.sum_of_squares
def ranging_loss(x, anchors, pairs, ranges, noise):
    first, second = jnp.concatenate([x.reshape(-1, 2), anchors])[pairs.astype(int)]
    return (jnp.linalg.norm(first - second, axis=1) - ranges) / noise


@family
def sensor_localisation(rng, digits):
    """Each of 56 sensors measures the way to seven neighbours. Six more have known places."""
    side = log_uniform(rng, 1, 1e4)
    places = side * (rng.uniform(0, 1, (62, 2)) + rng.choice([0, 10]))
    gaps = np.linalg.norm(places[:56, None] - places, axis=2)
    pairs = np.stack([np.repeat(np.arange(56), 7), np.argsort(gaps)[:, 1:8].ravel()])
    noise = side * log_uniform(rng, 2e-3, 1e-2)
    # The errors are in proportion for short ways, so that no range is negative.
    ranges = gaps[*pairs] + np.minimum(noise, gaps[*pairs] / 10) * rng.normal(size=392)
    start = places[:56] + side * log_uniform(rng, 0.02, 0.3) * rng.normal(size=(56, 2))
    return Case(ranging_loss, start.ravel(), (places[56:], pairs, ranges, noise), 10.0)


def factor_loss(x, root, rows):
    specific, loadings = x[: len(root)], x[len(root) :].reshape(len(root), -1)
    factor = jnp.linalg.cholesky(loadings @ loadings.T + jnp.diag(specific))
    whitened = jax.scipy.linalg.solve_triangular(factor, root, lower=True)
    return rows * (jnp.sum(whitened**2) / 2 + jnp.sum(jnp.log(jnp.diag(factor))))


@family
def factor_analysis(rng, digits):
    """Four factors for 21 raw scores that have two to four. A variance may end on its bound."""
    rows, count = rng.integers(50, 200), rng.integers(2, 5)
    scores = rng.normal(size=(rows, count)) @ rng.normal(size=(count, 21))
    scores += log_uniform(rng, 0.3, 1.5, 21) * rng.normal(size=(rows, 21))
    covariance = np.cov((scores * mixed(rng, rng.uniform(0, 3), 21)).T)
    variances = np.diag(covariance)
    loadings = np.sqrt(variances)[:, None] * rng.choice([0, 0.3, 0.3]) * rng.normal(size=(21, 4))
    bounds = (np.r_[variances / 200, np.full(84, -np.inf)], np.full(105, np.inf))
    args = (np.linalg.cholesky(covariance), rows)
    return Case(factor_loss, np.r_[variances, loadings.ravel()], args, 10.0, bounds=bounds)


def survival_loss(p, covariates, log_times, seen):
    z = (log_times - p[1] - covariates @ p[2:]) * jnp.exp(-p[0])
    return jnp.sum(jnp.exp(z) - seen * (z - p[0]))


@family
def censored_survival(rng, digits):
    """Weibull's regression on age, its square, a dose, a count and two groups, from zero."""
    age, dose = rng.normal(60, 10, 250), rng.choice([0, 50, 100, 200], 250)
    groups = rng.random((250, 2)) < [0.5, 0.1]
    covariates = np.c_[age, age**2, dose, rng.lognormal(9, 0.5, 250), groups]
    standard = (covariates - covariates.mean(0)) / covariates.std(0)
    log_times = rng.uniform(0, 7) + standard @ rng.normal(0, 0.3, 6)
    log_times += rng.uniform(0.3, 1.3) * np.log(rng.exponential(size=250))
    ends = np.quantile(log_times, rng.uniform(0.4, 0.9)) + np.log(rng.uniform(0.5, 1.5, 250))
    args = (covariates, np.minimum(log_times, ends), log_times < ends)
    return Case(survival_loss, np.zeros(8), args, 1.0)


def garch_loss(p, returns):
    mean, floor, reaction, memory = p
    squares = (returns - mean) ** 2

    def day(variance, square):
        return floor + reaction * square + memory * variance, variance

    variances = jax.lax.scan(day, jnp.var(returns), squares)[1]
    return jnp.sum(jnp.log(variances) + squares / variances) / 2


@family
def volatility(rng, digits):
    """Bollerslev's GARCH(1, 1) for 300 daily returns, as fractions or as percentages."""
    reaction, memory = rng.uniform(0.02, 0.2), rng.uniform(0.6, 0.79)
    variance, returns = 1.0, rng.standard_t(8, 300) * np.sqrt(0.75)
    for day in range(300):
        returns[day] *= np.sqrt(variance)
        variance = 1 - reaction - memory + reaction * returns[day] ** 2 + memory * variance
    returns = (returns + 0.05) * rng.choice([0.01, 1]) * rng.uniform(0.5, 3)
    bounds = (np.array([-np.inf, 1e-4 * returns.var(), 0, 0]), np.array([np.inf, np.inf, 1, 1]))
    return Case(garch_loss, [0, returns.var() / 10, 0.1, 0.8], (returns,), 1.0, bounds=bounds)
