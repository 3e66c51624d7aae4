"""The benchmarks respell an example by replacing text, so an edit to the example must not undo them."""

import numpy as np
import pytest

import thiele

pytest.importorskip("numba")
pytest.importorskip("lifelib")


@pytest.fixture
def books(checkout, monkeypatch):
    monkeypatch.syspath_prepend(checkout / "benchmarks")
    import books

    return books


def deaths(books, folder, spelling=None, rated=True, rating=2.0):
    policies = books.term_policies(seed=1, size=4, rated=False)
    policies = policies.with_columns(rating=np.full(4, rating)) if rated else policies
    spec = books.term_spec(folder, rated, spelling)
    return spec, thiele.value_portfolio(spec, policies).totals["pv_death"]


def test_the_rated_term_reads_each_rating(books, tmp_path):
    _, plain = deaths(books, tmp_path, rated=False)
    assert deaths(books, tmp_path, rating=1.0)[1] == pytest.approx(plain, rel=1e-12)
    assert 1.9 * plain < deaths(books, tmp_path)[1] < 2 * plain


def test_continuous_deaths_are_another_model_with_the_same_figures(books, tmp_path):
    (dated, expected), (continuous, value) = (deaths(books, tmp_path, each) for each in (None, "continuous"))
    frequencies = [[move.frequency for move in spec.transitions] for spec in (dated, continuous)]
    assert frequencies == [[12, 12], [None, 12]]
    assert value == pytest.approx(expected, rel=1e-10)


def test_the_uniform_spelling_is_what_its_loop_values(books, tmp_path):
    import term_by_hand

    policies = books.term_policies(seed=1, size=4, rated=False).with_columns(rating=np.full(4, 2.0))
    with pytest.MonkeyPatch.context() as patch:  # four policies are not worth compiling the loop for
        patch.setattr(term_by_hand, "_project", term_by_hand._project.py_func)
        uniform, level = (term_by_hand.value(policies, books.assumptions(), each) for each in (True, False))
    assert deaths(books, tmp_path, "uniform")[1] == pytest.approx(uniform["death"].sum(), rel=1e-10)
    assert uniform["death"].sum() != pytest.approx(level["death"].sum(), rel=1e-6)


@pytest.mark.parametrize("name", ["annuities", "endowments", "incomes", "scheme", "universal_life"])
def test_the_specs_of_the_office_load(books, folder, name):
    from office import assumptions

    assumptions.write_files()
    module = vars(pytest.importorskip(f"office.{name}"))
    specs = [each for each in module.values() if isinstance(each, dict) and "product" in each]
    assert specs
    assert [thiele.load(each).product for each in specs] == [each["product"] for each in specs]
