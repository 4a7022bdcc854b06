"""A pickled ``IcarFit`` of the first release names this package."""
