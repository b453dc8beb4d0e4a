"""The engine: terms add up to a predictor, a support carries it to the data, a family scores it."""
