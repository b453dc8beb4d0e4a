"""Tables, vector files and rasters, as people write them."""
