"""Gaussian Markov random fields, by sparse algebra."""
