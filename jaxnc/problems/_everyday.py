"""Eight losses of the kind that a user solves once, on synthetic data. Nothing is tuned on them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxnc.problems._data import generator
from jaxnc.problems._definition import of_one_size
from jaxnc.problems._networks import decay

Parameters = dict[str, Array]


def cox(w: Array, features: Array, events: Array) -> Array:
    """The rows are in order of falling time, so each risk set is a prefix."""
    risks = features @ w
    return jnp.mean(events * (jnp.log(jnp.cumsum(jnp.exp(risks))) - risks)) + 1e-3 * decay(w)


def _survival() -> tuple[np.ndarray, ...]:
    rng = generator()
    features = rng.normal(size=(1500, 120)) + rng.normal(size=(1500, 1))
    times = rng.exponential(np.exp(-features @ rng.normal(0, 0.1, 120)))
    return features[np.argsort(-times)], (rng.random(1500) < 0.7).astype(float)


def bradley_terry(skills: Array, winners: Array, losers: Array) -> Array:
    return jnp.mean(jax.nn.softplus(skills[losers] - skills[winners])) + 1e-5 * decay(skills)


def _matches() -> tuple[np.ndarray, ...]:
    rng = generator()
    skills, first = np.sort(rng.normal(size=600)), rng.integers(600, size=20_000)
    second = np.clip(first + rng.integers(-40, 41, first.size), 0, 599)
    won = skills[first] - skills[second] > rng.logistic(size=first.size)
    return np.where(won, first, second), np.where(won, second, first)


def ising(couplings: Array, spins: Array) -> Array:
    """The pseudo-likelihood, with the fields on the diagonal."""
    fields = jnp.diag(couplings)
    local = spins @ (couplings + couplings.T - 2 * jnp.diag(fields)) + fields
    return jnp.mean(jnp.sum(jax.nn.softplus(-2 * spins * local), 1)) + 1e-2 * decay(couplings)


def _spins() -> tuple[np.ndarray]:
    return (np.sign(np.cumsum(generator().normal(size=(1000, 24)), axis=1) + 0.3),)


def factor_analysis(p: Parameters, sample: Array) -> Array:
    root = jnp.linalg.cholesky(p["loadings"] @ p["loadings"].T + jnp.diag(jnp.exp(p["log_noise"])))
    fit = jnp.trace(jax.scipy.linalg.cho_solve((root, True), sample))
    return fit / 2 + jnp.sum(jnp.log(jnp.diag(root)))


def _sample_covariance() -> tuple[np.ndarray]:
    rng = generator()
    rows = rng.normal(size=(500, 4)) @ rng.normal(size=(4, 40)) + rng.normal(size=(500, 40))
    return (np.cov(rows.T),)


def independent_components(unmixing: Array, mixed: Array) -> Array:
    sources = mixed @ unmixing
    return jnp.mean(jnp.sum(jnp.logaddexp(sources, -sources), 1)) - jnp.linalg.slogdet(unmixing)[1]


def _mixed() -> tuple[np.ndarray]:
    rng = generator()
    return (rng.laplace(size=(2000, 12)) @ (np.eye(12) + rng.normal(0, 0.2, (12, 12))),)


def volatility(p: Parameters, returns: Array) -> Array:
    """The most probable path of a log variance that reverts to its mean."""
    path, gaps = p["path"], p["path"] - p["mean"]
    prior = jnp.sum((gaps[1:] - 0.95 * gaps[:-1]) ** 2) / (2 * 0.2**2)
    return (prior + jnp.sum(path + returns**2 * jnp.exp(-path)) / 2) / len(returns)


def _returns() -> tuple[np.ndarray]:
    return (generator().normal(size=900) * np.exp(np.sin(np.arange(900) / 40) - 1),)


def experts(p: Parameters, inputs: Array, targets: Array) -> Array:
    gates = jax.nn.log_softmax(inputs @ p["gates"])
    fits = -((inputs @ p["experts"] - targets[:, None]) ** 2) / 2
    return -jnp.mean(jax.nn.logsumexp(gates + fits, axis=1)) + 1e-2 * decay(p)


def _regimes() -> tuple[np.ndarray, ...]:
    rng = generator()
    inputs = rng.normal(size=(1200, 30))
    answers = inputs @ rng.normal(0, 0.5, (30, 3))
    chosen = answers[np.arange(1200), np.argmax(inputs[:, :3], axis=1)]
    return inputs, chosen + rng.normal(size=1200)


def factorisation_machine(p: Parameters, inputs: Array, labels: Array) -> Array:
    pairs = jnp.sum((inputs @ p["factors"]) ** 2 - inputs**2 @ p["factors"] ** 2, 1) / 2
    fit = optax.sigmoid_binary_cross_entropy(inputs @ p["weights"] + pairs, labels)
    return jnp.mean(fit) + 5e-3 * decay(p)


def _clicks() -> tuple[np.ndarray, ...]:
    rng = generator()
    inputs = (rng.random((1500, 60)) < 0.15).astype(float)
    scores = np.prod(inputs @ rng.normal(size=(60, 2)), 1) / 4
    return inputs, (scores > rng.logistic(size=1500)).astype(float)


def _small(**shapes: tuple[int, ...]) -> Any:
    return lambda rng: {name: rng.normal(0, 0.1, shape) for name, shape in shapes.items()}


SUITE = {
    "cox": of_one_size(cox, lambda _: np.zeros(120), _survival),
    "bradley_terry": of_one_size(bradley_terry, lambda _: np.zeros(600), _matches),
    "ising": of_one_size(ising, lambda _: np.zeros((24, 24)), _spins),
    "factor_analysis": of_one_size(
        factor_analysis, _small(loadings=(40, 4), log_noise=(40,)), _sample_covariance
    ),
    "independent_components": of_one_size(independent_components, lambda _: np.eye(12), _mixed),
    "volatility": of_one_size(volatility, _small(path=(900,), mean=()), _returns),
    "experts": of_one_size(experts, _small(gates=(30, 3), experts=(30, 3)), _regimes),
    "factorisation_machine": of_one_size(
        factorisation_machine, _small(weights=(60,), factors=(60, 3)), _clicks
    ),
}
