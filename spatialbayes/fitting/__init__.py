"""The user's calls that make, open and compare fits."""
