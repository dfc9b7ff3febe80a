"""Compiled loops: arrays in, arrays out. Private to fastmfg; names here may change.

A *link* joins two states, its tail and its head. `rates[n, 0, k]` is the rate from tail to head
of link k at time step n, and `rates[n, 1, k]` the rate back.
"""
