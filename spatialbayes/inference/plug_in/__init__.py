"""Point estimates, and predictions at them."""
