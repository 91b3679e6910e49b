"""The best partition of a series into levels or lines, and the penalty of a change."""
