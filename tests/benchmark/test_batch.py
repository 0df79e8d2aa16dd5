import numpy as np
import pytest
from scipy import optimize

from jaxnc._benchmark import batch

T = np.linspace(-4, 4, 32)


def peak(t, a, m, w, c):
    return a * np.exp(-(((t - m) / w) ** 2) / 2) + c


def test_the_curves_are_noisy_peaks_and_only_the_best_fits_count():
    starts, curves = batch.fits(20)
    best = np.array(
        [optimize.curve_fit(peak, T, *fit)[0] for fit in zip(curves, starts, strict=True)]
    )
    assert np.std([peak(T, *p) for p in best] - curves) == pytest.approx(0.1, rel=0.15)
    assert np.all((best > [1.8, -1.1, 0.5, -0.1]) & (best < [6.2, 1.1, 1.5, 1.1]))
    spoiled = np.vstack([starts[:4], np.full((1, 4), np.nan), best[5:]])
    shares = batch.shares_that_count({"best": best, "spoiled": spoiled}, curves)
    assert shares == {"best": 1, "spoiled": 0.75}


def test_jaxnc_and_a_peer_find_the_same_fits():
    entry = batch.measure(8, repeats=1, names=["jaxnc.minimize", "optimistix.BFGS"])
    ours, peer = entry["solvers"].values()
    assert ours["succeeded"] == ours["counted"] == peer["counted"] == 1
    assert ours["speedup"] == peer["seconds"] / ours["seconds"]
    assert [row[-1] for row in batch.table([entry]).rows] == [f"{ours['speedup']:.2f}×", "-"]
