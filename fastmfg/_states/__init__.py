"""Grids, graphs and their links, and the one reader of labelled data."""
