"""Numbers from a resolved model. Knows no product, file or plugin."""
