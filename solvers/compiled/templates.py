"""Kernels that are written once for all the models of one form, and given each model's assumptions as data.

A template is written from a model whose parameters and tables have been made inputs. Nothing is folded or
decided by the value of an input, so the code is right for any values.
"""

from dataclasses import replace

import numpy as np

from ...specs.model.expression import Expr
from ...specs.model.inputs import input_number, input_table, take_input
from ...specs.model.resolved import Model
from ..adjoint.rewriting import rewritten
from ..lowering.actions import Uncompilable
from .fingerprint import ModelForm, model_form
from .source import KernelSource


def _name(place: int) -> str:
    return f"<assumption {place}>"


def template_model(model: Model, form: ModelForm) -> Model:
    """Return the model with an input in place of each parameter and table of its `form`.

    The inputs hold NaN, so that a kernel which somehow kept one would value no policy.
    """
    numbers = {each: input_number(_name(place), np.nan) for place, each in enumerate(form.parameters)}
    tables = {
        table: input_table(_name(place), np.full(table.values.shape, np.nan))
        for place, table in enumerate(form.tables)
    }

    def as_input(expr: Expr) -> Expr:
        if expr.op == "take" and expr.data in tables:
            return take_input(tables[expr.data], *expr.args)
        return numbers.get(expr, expr)

    template = rewritten(model, as_input)
    if (rest := model_form(template)) is None or rest.parameters or rest.tables:
        raise Uncompilable("an assumption is held where it cannot be replaced")
    return template


def filled(template: KernelSource, form: ModelForm) -> KernelSource:
    """Return the kernel of a `template_model` with the assumptions of a model that has the same form."""
    numbers, cells = template.numbers.copy(), template.cells.copy()
    for place, parameter in enumerate(form.parameters):
        if (slot := template.input_numbers.get(_name(place))) is not None:
            numbers[slot] = parameter.constant
    for place, table in enumerate(form.tables):
        if (first := template.input_cells.get(_name(place))) is not None:
            cells[first : first + table.values.size] = table.values.ravel()
    return replace(template, numbers=numbers, cells=cells)
