"""The pairs that the close takes, and the period between two valuations."""

from datetime import date

import pytest

from thiele import ThieleError
from thiele.api.close.dated_books import DatedBook, period_between


@pytest.mark.parametrize(
    ("opening", "closing", "period", "years"),
    [
        (None, None, None, 1),
        (date(2025, 12, 31), None, 0.25, 0.25),
        (date(2025, 6, 30), date(2025, 12, 31), 1, 0.5),
        (date(2023, 2, 28), date(2024, 2, 28), None, 1),
        (date(2025, 4, 5), date(2028, 4, 5), 3, 3),
    ],
)
def test_dates_set_the_period(opening, closing, period, years):
    assert period_between(opening, closing, period) == years


@pytest.mark.parametrize(
    ("closing", "period", "message"),
    [
        (date(2024, 12, 31), 1, "is not after the opening one"),
        (date(2026, 12, 31), 0.5, "are 1 years apart"),
        (None, 0, "not a number of years above 0"),
    ],
)
def test_a_period_that_cannot_be_meant_is_refused(closing, period, message):
    with pytest.raises(ThieleError, match=message):
        period_between(date(2025, 12, 31), closing, period)


def test_a_spec_without_policies_is_refused():
    with pytest.raises(ThieleError, match="opening: give a spec and its policies"):
        DatedBook.of_pair("term.toml", "opening")
