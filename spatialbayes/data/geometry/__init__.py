"""Where rows lie: reference systems, grids, distances and adjacency."""
