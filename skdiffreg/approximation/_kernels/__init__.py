"""The compiled core of the fast solver: `_chain` fits, `_atoms` rates sites, `_moves` searches."""
