"""Derivatives of present values by all the inputs of a model, from the adjoint of the reference engine.

`inputs` settles which inputs have a derivative, and `results` holds the derivatives. `models` carries masses
forward through a solved model, and `blocks` multiplies them by the backward values to give the weight of each
formula. `formulas` takes those weights back through the expressions to the inputs, with the help of
`integrals` and `accounts` for the operators that need a solve.

Throughout, the weight of a number is the derivative by that number of the total that is differentiated.
"""
