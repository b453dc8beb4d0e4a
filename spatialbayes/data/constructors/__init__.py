"""The calls that build a Dataset: points, areas, a grid, a join and an overlay."""
