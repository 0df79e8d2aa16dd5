"""The data of the test problems. The real data sets ship with scikit-learn."""

import functools
from types import ModuleType

import numpy as np

from jaxnc._optional import require

PATCH_CLASSES = 32
_CELLS = 4  # A photograph is divided into this many cells each way.


def generator() -> np.random.Generator:
    """The source of made-up data: always the same, and independent of that of any start."""
    return np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1,)))


def standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def _data_sets() -> ModuleType:
    return require("sklearn.datasets", "learning")


@functools.cache
def breast_cancer() -> tuple[np.ndarray, np.ndarray]:
    """The unscaled measurements, and labels of -1 or 1."""
    features, labels = _data_sets().load_breast_cancer(return_X_y=True)
    return features, 2.0 * labels - 1


@functools.cache
def digits(count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` images, with pixels in [0, 1], and their classes."""
    images, labels = _data_sets().load_digits(return_X_y=True)
    return images[:count] / 16, labels[:count].astype(np.int32)


def diabetes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The measurements and outcomes of the first `count` patients, standardised."""
    features, outcomes = _data_sets().load_diabetes(return_X_y=True)
    return standardised(features[:count]), standardised(outcomes[:count])


def wine() -> np.ndarray:
    """The measurements, standardised."""
    return standardised(_data_sets().load_wine().data)


@functools.cache
def photographs() -> np.ndarray:
    """A temple and a flower, as (photograph, row, column, colour), with values in [0, 1]."""
    require("PIL", "learning")
    return np.stack(_data_sets().load_sample_images().images) / 255


def patches(count: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Random squares of the photographs, less ½, and the photograph and cell of each as a class."""
    squares = np.lib.stride_tricks.sliding_window_view(photographs(), (side, side), axis=(1, 2))
    _, rows, columns = places = squares.shape[:3]
    photograph, row, column = generator().integers(places, size=(count, 3)).T
    labels = (photograph * _CELLS + row * _CELLS // rows) * _CELLS + column * _CELLS // columns
    return squares[photograph, row, column].reshape(count, -1) - 0.5, labels.astype(np.int32)
