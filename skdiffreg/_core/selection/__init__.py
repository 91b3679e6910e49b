"""How automatic parameters are chosen: the criteria, the search, and the warnings."""
