"""Unmixing satellite images, and detecting clearings in them."""
