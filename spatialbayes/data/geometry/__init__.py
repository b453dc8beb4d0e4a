"""Where rows lie: reference systems, grids and adjacency."""
