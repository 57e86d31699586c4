"""All that leans on JAX's extension points, and small helpers for traced code."""
