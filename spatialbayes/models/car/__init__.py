"""Regression with conditionally autoregressive errors."""
