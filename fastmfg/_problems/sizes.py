"""How small the size may be against which an error of u counts, in every kind of problem."""

#: No local size counts as less than this share of the largest u, or of 1 if that is less. Where u
#: decays to nothing, its own size is below the rounding of its neighbours.
NEGLIGIBLE = 1e-6
#: The share of a cost that counts towards a size even if the rest cancels.
CANCELLED = 1e-4
