"""The files users write, as pydantic models, and how they are read."""
