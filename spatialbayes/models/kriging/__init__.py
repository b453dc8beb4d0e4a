"""Gaussian responses with a Gaussian process, which is integrated out."""
