"""Gaussian elimination of weighted Laplacians, without subtraction."""
