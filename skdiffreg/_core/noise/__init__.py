"""The description of noise, and of the data in which it is measured."""
