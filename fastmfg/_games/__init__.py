"""A file per kind of game. `protocol` holds all that solvers may know of one."""
