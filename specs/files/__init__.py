"""Reading the files that a spec or a valuation names: tables of rates, curves, look-ups and policies.

A format plugin turns a file into sheets of cells, and this package turns those into arrays. `Reader` is the
way in. `sheets` holds what every kind of file shares; `rates`, `curves`, `policies`, `lookups` and `matrices`
each read one kind; and `describe` tells a user how a file is understood.
"""

from .describe.description import Description, FileKind
from .policies.policy_file import PolicyFile, PolicyRows
from .reader import Reader
from .sheets.encoding import near_file, read_text
from .sheets.soa import how_to_get, looks_like_table_name, search_soa, soa_number

__all__ = [
    "Description",
    "FileKind",
    "PolicyFile",
    "PolicyRows",
    "Reader",
    "how_to_get",
    "looks_like_table_name",
    "near_file",
    "read_text",
    "search_soa",
    "soa_number",
]
