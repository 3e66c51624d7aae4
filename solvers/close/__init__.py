"""The arithmetic of the year-end close, as array code over the engine's values and cash flows.

Nothing here steps a policy through time, and nothing knows a product or a regulation's parameter.
"""
