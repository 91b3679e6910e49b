"""The compiled loops of the dynamic programmes."""
