"""`thiele schema`: completion in editors."""

from .text import echo


def schema() -> None:
    """Print a JSON Schema of specs, for editors.

    Save it, and begin a spec with the line `#:schema ./thiele.schema.json`.
    """
    from ..api.results.output import as_json
    from ..api.schema import spec_schema

    echo(as_json(spec_schema()))
