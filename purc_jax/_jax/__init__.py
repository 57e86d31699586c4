"""All that leans on JAX's extension points, and small helpers for traced code."""

from . import derivatives  # noqa: F401  (it registers the rules of `batch_call`)
