"""Numbers from a resolved model. Nothing here knows of a product, a file or a plugin.

The folders are layers, and each imports only those before it: `common`, `stay`, `reference`, `lowering`,
`adjoint`, `compiled`, `engine`, `simulation` and `analysis`.

One recursion crosses the layers, and it is tied here. A formula may hold an integral, an account or a `pv`,
whose value takes a solve, and that solve evaluates formulas in its turn.
"""

from .common.evaluator import MeshEvaluator
from .engine.nested_values import nested_values
from .reference.accounts import carried_numbers, continuous_units
from .reference.span_integrals import over_spans

MeshEvaluator.operator_solvers = {
    "account": carried_numbers,
    "continuous_account": continuous_units,
    "pv": nested_values,
    "exits": over_spans,
    "integral": over_spans,
}
