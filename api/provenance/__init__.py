"""How a result was made: the software, the resolved specs, the settings and a checksum of each input.

A run notes what it read in a `Provenance`, which costs little. The `ResultRecord` that users see is made
from that when it is first asked for.
"""
