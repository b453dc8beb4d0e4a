"""PyMC building blocks that the model factories compose."""
