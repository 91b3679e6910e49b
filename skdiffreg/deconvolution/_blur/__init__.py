"""A blur, however it is described, and its singular vectors."""
