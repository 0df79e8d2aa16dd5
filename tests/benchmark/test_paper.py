from jaxnc import problems
from jaxnc._benchmark import paper


def test_the_tables_have_the_rows_and_totals_that_the_paper_prints():
    published = paper.published()
    assert {name for name, _ in published} == set(problems.names("cute"))
    ones = dict.fromkeys(published["COSINE", "adaptive"], 1.0)
    rows = [paper.Row(*key, ones, figures, True) for key, figures in published.items()]
    first, second, third, fourth = paper.tables(rows)

    def totals_of_values(table):
        column = table.header.index("NF")
        return [row[column] for row in table.rows if row[0].startswith("Total")]

    assert totals_of_values(first) == ["13 (6,547)", "13 (11,479)", "12 (3,451)", "12 (6,297)"]
    assert totals_of_values(third) == ["34 (9,518)"]
    assert [len(table.rows) for table in (first, second, third, fourth)] == [32, 14, 35, 35]


def test_a_run_that_did_not_converge_is_marked_with_its_total():
    figures = paper.published()["TRIDIA", "adaptive"]
    rows = [
        paper.Row("TRIDIA", search, figures, figures, search == "adaptive")
        for search in paper.PRESETS
    ]
    third, fourth = paper.tables(rows)
    assert [row[0] for row in third.rows + fourth.rows] == [
        "TRIDIA",
        "Total",
        "TRIDIA †",
        "Total †",
    ]
