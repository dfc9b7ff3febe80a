"""Equilibria of an `Economy`: a search for prices, at each of which players are solved exactly."""
