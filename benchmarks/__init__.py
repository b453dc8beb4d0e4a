"""Speed and long statistical studies. Run each alone, as ``python -m benchmarks.NAME``."""
