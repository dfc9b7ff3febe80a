"""A game with its data, in time, stationary or planned: equations, best responses, the verdict."""
