"""Everything that is settled before the replications start, so that it adds no bias. Begin with `pilot.py`."""
