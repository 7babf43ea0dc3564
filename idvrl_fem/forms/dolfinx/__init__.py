"""DOLFINx as a `Library`."""
