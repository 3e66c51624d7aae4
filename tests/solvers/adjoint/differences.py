"""Models whose numbers and tables are all made inputs, and their derivatives by central differences."""

import os
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

import thiele
from thiele.api.policy.cohort import Cohort
from thiele.solvers.adjoint.rewriting import rewritten
from thiele.solvers.engine import Queries, RunStats, gradient, present_values, recording
from thiele.specs.model.evaluation import Policies
from thiele.specs.model.expression import apply, const
from thiele.specs.model.inputs import input_number, input_table
from thiele.specs.model.operators import InputTable, PathTable, Table
from thiele.specs.model.resolved import Model


def _is_assumption(number):
    """Whole numbers, months and the margins of comparisons belong to a formula's form."""
    return 1e-9 < abs(number) < 1e12 and abs(24 * number - round(24 * number)) > 1e-6


def with_inputs(model, values=None):
    """The model with its constants and tables as inputs. `values` gives some constants other values."""
    tables = {}

    def change(expr):
        if expr.op == "const" and _is_assumption(expr.data):
            return input_number(repr(expr.data), (values or {}).get(expr.data, expr.data))
        if expr.op == "take" and not isinstance(expr.data, PathTable):
            if expr.data not in tables:
                tables[expr.data] = input_table(f"table {len(tables)}", expr.data.values)
            return apply("take", *expr.args, data=tables[expr.data])
        return expr

    return rewritten(model, change)


@dataclass
class Total:
    """A weighted total of present values, whose model has inputs."""

    model: Model
    policies: Policies
    queries: Queries
    payments: np.ndarray
    weights: np.ndarray
    fields: tuple[str, ...] = ()

    def gradient(self, compiling="never"):
        """The gradient, and the record of what ran."""
        with patch.dict(os.environ, THIELE_COMPILE=compiling), recording(stats := RunStats()):
            arguments = self.model, self.policies, self.queries, self.payments, self.weights, self.fields
            return gradient(*arguments), stats

    def inputs(self):
        """The value of every number, table and field, by its name."""
        values = {name: self.policies.fields[name] for name in self.fields}

        def note(expr):
            if expr.op == "input" or isinstance(expr.data, InputTable):
                values[expr.data.name] = expr.data.value if expr.op == "input" else expr.data.values
            return expr

        rewritten(self.model, note)
        return values

    def terms(self, changes):
        """The weighted present values by (payment, query), with so much added to the named inputs."""
        tables, policies = {}, self.policies

        def change(expr):
            if expr.op == "input":
                return const(expr.data.value + changes.get(expr.data.name, 0))
            if isinstance(table := expr.data, InputTable):
                plain = tables.setdefault(table, Table(table.values + changes.get(table.name, 0)))
                return apply("take", *expr.args, data=plain)
            return expr

        for name in self.fields:
            policies = policies.with_field(name, policies.fields[name] + changes.get(name, 0))
        with patch.dict(os.environ, THIELE_COMPILE="never"):
            values = present_values(rewritten(self.model, change), policies, self.queries)
        assert not values.errors, values.errors
        return self.payments[:, None] * values.payments * self.weights

    def difference(self, direction, step=1e-4):
        """The derivative along a direction, by central differences of the fourth order."""

        def at(steps):
            return self.terms({name: steps * step * way for name, way in direction.items()}).sum()

        return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def by_name(derivatives):
    return derivatives.numbers | derivatives.cells | derivatives.fields


def direction(total, derivatives, seed=0):
    """A random relative change to every input that has a derivative, and the derivative along it."""
    draw, known, ways, along = np.random.default_rng(seed), by_name(derivatives), {}, 0.0
    for name, value in total.inputs().items():
        derivative = known.get(name, 0.0)
        movable = np.isfinite(derivative) & np.isfinite(value) & (value != 1)
        ways[name] = np.where(movable, draw.uniform(-1, 1, np.shape(value)) * value, 0)
        along += np.sum(np.where(movable, ways[name] * derivative, 0))
    return ways, along


def gap_from_differences(total, derivatives):
    """The error along a random direction, relative to the sum of the present values."""
    ways, along = direction(total, derivatives)
    return abs(along - total.difference(ways)) / np.abs(total.terms({})).sum()


def totals(spec, policies=None, fields=(), values=None, **options):
    """The reserve of each cohort of a book, or of the spec's one policy, with unequal weights."""
    cohorts, make = [], Cohort.__init__

    def noting(cohort, *arguments):
        make(cohort, *arguments)
        cohorts.append(cohort)

    with patch.object(Cohort, "__init__", noting), patch.dict(os.environ, THIELE_COMPILE="never"):
        thiele.value(spec, **options) if policies is None else thiele.value_portfolio(
            spec, policies, **options
        )
    for cohort in cohorts:
        model, queries = cohort.plan.model, cohort.today()
        weights = 1 + np.arange(len(queries)) % 3 / 2
        own = tuple(name for name in fields if name in cohort.policies.fields)
        total = Total(
            with_inputs(model, values), cohort.policies, queries, np.array(model.signs), weights, own
        )
        if len(queries):
            yield total
