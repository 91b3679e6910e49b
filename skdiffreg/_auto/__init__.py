"""All that guesses: the noise, the seasons, and the parameters that are ``"auto"``."""
