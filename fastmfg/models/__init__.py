"""Games from the literature, written with the public interface alone.

Each function returns a game that carries its usual data in `game.defaults`, so that
`fastmfg.solve(models.vaccination())` needs nothing more.
"""

from ._aiyagari import aiyagari
from ._crowds import congestion, congestion_2d, crowd_aversion, crowd_in_room
from ._cybersecurity import cybersecurity
from ._herding import herding
from ._linear_quadratic import linear_quadratic
from ._paradigm_shift import paradigm_shift
from ._vaccination import vaccination

__all__ = [
    "aiyagari",
    "congestion",
    "congestion_2d",
    "crowd_aversion",
    "crowd_in_room",
    "cybersecurity",
    "herding",
    "linear_quadratic",
    "paradigm_shift",
    "vaccination",
]
