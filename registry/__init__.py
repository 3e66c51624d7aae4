"""Plugin discovery, and resolving a spec into a model."""
