"""A primal-dual interior-point method, for games on which Newton's method alone stalls."""
