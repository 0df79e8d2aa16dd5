import pytest

from jaxnc._benchmark import first_call


def test_every_solver_reaches_the_same_loss_in_a_process_of_its_own():
    entry = first_call.measure("independent_components", seed=0, repeats=1)
    name, ours, *peers = entry.values()
    assert name == "independent_components" and len(peers) == 2
    assert [peer["fun"] for peer in peers] == pytest.approx([ours["fun"]] * 2, abs=1e-5)


def test_the_ratios_are_geometric_means():
    def entry(first, second):
        peer = {"first": 1.0, "second": 0.01, "fun": 1.0}
        ours = {"first": first, "second": second, "fun": 1.0}
        return {"name": "a", "jaxnc": ours, "optax-lbfgs-10": peer, "scipy-l-bfgs-b": peer}

    note = first_call.table([entry(2.0, 0.01), entry(8.0, 0.09)]).note
    assert "first call takes 4.00 times" in note and "a later call 3.00 and 3.00" in note
