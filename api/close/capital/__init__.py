"""Capital under a regime: the best estimate, the loss in each stress, their totals and the risk margin."""
