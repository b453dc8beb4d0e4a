"""Population counted in areas and shared among pixels, alone or with land cover."""
