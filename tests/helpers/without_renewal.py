"""A way to test the other solvers on models that renewal equations would otherwise take."""

from contextlib import contextmanager
from unittest.mock import patch

from thiele.solvers.engine import cash_flows, gradients, projection, spell_projection, spell_values


@contextmanager
def without_renewal():
    """A context in which no model is given to the renewal equations."""
    with (
        patch.object(spell_projection, "enters_spells", lambda *_: False),
        patch.object(spell_values, "needs_renewal", lambda *_: False),
        patch.object(gradients, "needs_renewal", lambda *_: False),
        patch.object(projection, "needs_renewal", lambda *_: False),
        patch.object(cash_flows, "needs_renewal", lambda *_: False),
    ):
        yield
