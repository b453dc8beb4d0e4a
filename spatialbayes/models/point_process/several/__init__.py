"""Several patterns in one model."""
