"""The asv suite, and the problems and plain NumPy code that benchmarks and tests share."""
