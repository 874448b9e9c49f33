"""What has been learned of each appliance, and the search for the one that best fits a step."""

from .group import BRIEF_S, CERTAIN, RUNS_KEPT, Group, are_as_long, best_fit, within

__all__ = ["BRIEF_S", "CERTAIN", "RUNS_KEPT", "Group", "are_as_long", "best_fit", "within"]
