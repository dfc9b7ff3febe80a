"""The `Solution`, and its files, plots and datasets."""
