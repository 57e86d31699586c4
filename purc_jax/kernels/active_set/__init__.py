"""The active-set method: shortest paths find the links with flow, and Newton steps settle it."""
