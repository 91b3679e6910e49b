"""The best partition of a series into levels or lines, and the price of a change."""
