import jax

from jaxnc._benchmark import compilation


def test_the_solvers_own_time_is_what_the_loss_leaves(monkeypatch):
    def scripted(function, x0, *rest):
        assert sum(leaf.size for leaf in jax.tree.leaves(x0)) == 6000
        loss = len(x0) / 10
        return None, loss if function.__name__ == "derivatives" else loss + 2 + len(x0) / 100

    monkeypatch.setattr(compilation, "compile_cold", scripted)
    cases = [(n, False) for n in compilation.LEAVES] + [(60, True), (500, True)]
    table = compilation.leaves_table([compilation.with_leaves(*case) for case in cases])
    assert table.rows == [
        ["sum", "2", "2.22", "0.20", "2.02", "1.00×"],
        ["sum", "60", "8.60", "6.00", "2.60", "1.29×"],
        ["sum", "500", "57.00", "50.00", "7.00", "3.47×"],
        ["coupled", "60", "8.60", "6.00", "2.60", "1.00×"],
        ["coupled", "500", "57.00", "50.00", "7.00", "2.69×"],
    ]
