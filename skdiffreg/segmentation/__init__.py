"""Change points, by exact dynamic programming."""

__all__: list[str] = []
