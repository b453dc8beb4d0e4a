"""Changes of variables that bring a regression's posterior near a standard normal."""
