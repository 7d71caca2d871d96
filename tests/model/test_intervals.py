"""A number names the interval that holds it."""

import pytest

from bjt_sql.model.intervals import between, read_intervals
from bjt_sql.model.variables import Variable


@pytest.mark.parametrize(
    ("labels", "named"),
    [
        (["(0, 5]", "(5, 10]"], {0: None, 5: 0, 5.01: 1, 10: 1, 11: None}),
        (["[0,30)", "[30,1e+03)"], {0: 0, 30: 1, 1000: None, -1: None}),
        (["0 - 30", "30 - 120"], {0: 0, 30: 1, 120: 1, 121: None}),
        (["12+", "5-12", "<5"], {-9: 2, 5: 1, 11.9: 1, 12: 0}),
        (["<7.5", ">=7.5"], {7.4: 0, 7.5: 1}),
        (["\u22645", "5\u201312", ">12"], {5: 0, 12: 1, 12.5: 2}),
        (["5-12", "13-20"], {12: 0, 12.5: None, 13: 1}),
        (["-inf - -5", "-5-0", "0 to infinity"], {-6: 0, -5: 1, 0: 2}),
        (["0", "1", "2+"], {0.5: None, 1: 1, 7: 2}),
        (["0", "0-5", "5-9"], {0: 0, 0.1: 1, 5: 2}),
        (["[0;5[", "]5;9]"], {0: 0, 5: None, 9: 1}),
        (["'\\'(-inf-5.55]\\''", "'\\'(5.55-inf)\\''"], {5.55: 0, 5.56: 1}),
        (["(-inf, inf)"], {0: 0}),
        (["[0, 5]", "[5, 10]"], {1: None}),
        (["0-10", "5-20"], {1: None}),
        (["0-5", "other"], {1: None}),
        (["2020-01", "2020-02"], {5: None, 2020: None}),
    ],
)
def test_labels_read_as_intervals(labels, named):
    matcher = Variable("X", tuple(labels)).matcher
    for number, position in named.items():
        expected = None if position is None else labels[position]
        assert matcher.match(number) == matcher.match(str(number)) == expected, number
    intervals = read_intervals(labels)
    assert read_intervals(list(map(str, intervals))) == intervals


def test_a_label_comes_before_an_interval_of_the_model_file():
    matcher = Variable("X", ("1", "2"), given_intervals=between([20, 10, 0])).matcher
    assert [matcher.match(n) for n in (1, 2, 3, 10, "20", 21)] == ["1", "2", "2", "1", "1", None]
