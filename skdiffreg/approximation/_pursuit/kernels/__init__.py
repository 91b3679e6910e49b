"""The compiled code: `chain` fits, `atoms` rates sites, `moves` searches, `cones` follow a tube."""
