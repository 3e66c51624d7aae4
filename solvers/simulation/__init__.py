"""Lives followed one move at a time. Only the evaluator and the cut finder are shared with the solver."""
