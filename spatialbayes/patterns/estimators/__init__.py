"""Edge-corrected counts, distances and kernel sums in a window, on plain arrays."""
