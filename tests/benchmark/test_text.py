from jaxnc._benchmark.text import Table, milliseconds

TABLE = Table("Title", ["Name", "n"], [["a", "1,000"]], "A note.")


def test_a_table_lines_up_in_a_terminal():
    assert TABLE.render() == "Title\n\nName      n\n----  -----\na     1,000\n\nA note."


def test_a_table_can_be_markdown():
    lines = TABLE.render(markdown=True).splitlines()
    assert lines[2:5] == ["| Name |     n |", "| ---- | ----: |", "| a    | 1,000 |"]


def test_times_have_no_exponent():
    times = [1.234e-5, 0.09999, 1.2345, None]
    assert [milliseconds(seconds) for seconds in times] == ["0.0123", "100", "1,234", "-"]
