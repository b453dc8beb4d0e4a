"""Compiling a model, and sampling it with nutpie."""
