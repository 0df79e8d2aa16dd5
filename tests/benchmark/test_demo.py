import numpy as np

from jaxnc._benchmark import demo


def test_the_network_leaves_the_zero_start_that_optax_stays_at():
    features = np.random.default_rng(0).normal(size=(100, 2))
    labels = (features[:, 0] > features[:, 1]).astype(int)
    table = demo.zero_start(features, labels, "two half-planes")
    column = table.header.index("Training accuracy")
    accuracy = {row[0]: float(row[column].rstrip("%")) for row in table.rows}
    assert accuracy["optax.lbfgs"] < 65
    assert accuracy["jaxnc"] > 95
    assert "optax.lbfgs moved 0 of the 64 weights" in table.note
