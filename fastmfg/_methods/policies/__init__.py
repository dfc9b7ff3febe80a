"""An interior-point method for games that list their actions, with the policy as an unknown."""
