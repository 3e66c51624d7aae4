"""Built-in products, laws and table formats."""
