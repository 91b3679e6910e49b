"""The ways to minimise an image's objective, and the loop that drives them."""
