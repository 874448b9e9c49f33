"""What has been learned of appliances."""

from .group import BRIEF_S, CERTAIN, RUNS_KEPT, Group, are_as_long, best_fit, within
