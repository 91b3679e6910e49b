"""The compiled core of the fast solver: `chain` fits, `atoms` rates sites, `moves` searches."""
