"""What `fleet profiles` found in one season (half of the year), and its forms for the terminal and for `--summary`.

A slot is one of a day's 48 half hours. A profile is a meter's mean power in each slot, and a shape is a profile scaled
to a mean of 1. The study, after Kojury-Naftchali et al. (2021), answers two questions:

1. Which meters have similar shapes? Fuzzy clustering gives each meter a degree of membership in every cluster, and the
   meter is assigned to the one with the greatest.
2. How few slots must be measured, so that a model can reconstruct the rest of a profile from an earlier one?
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.analysis.fleet.periods import slot_name
from edge_agent.analysis.fleet.reconstruction import TARGET_ACCURACY
from edge_agent.model.readings import Floats

Rounded = float | None
"""A figure that is rounded for output. It is None if it was not finite."""


class ModelErrors(NamedTuple):
    """How well one model reconstructed the held-out days, which are the last quarter of each meter's season.

    The fields' names are the keys in the `--summary` file.
    """

    target: str
    """What was reconstructed: the "mean of held-out days", or "single held-out days"."""
    slots: int
    """How many slots the model was given."""
    model: str
    """A name such as "gaussian_kernel", or "same_as_before" for simply repeating the earlier profile."""
    mape: Rounded
    """The mean absolute percentage error."""
    nmse: Rounded
    """The normalised mean square error, which is a ratio and not a percentage."""
    rep: Rounded
    """The relative error percentage: the root mean square of the error, relative to that of the power."""
    total: Rounded
    """The plain mean of those three. A model's accuracy in percent is 100 less this."""


@dataclass(frozen=True)
class SeasonStudy:
    """One season's clusters, and the slots from which a profile can be reconstructed."""

    name: str
    """The season, such as "march_to_august"."""
    meters: list[str]
    shapes: Floats
    """A row for each meter: the shape of its mean day, without the held-out days."""
    cluster_of_meter: NDArray[np.intp]
    """Each meter's cluster, as an index into `centres`."""
    centres: Floats
    """A row for each cluster, with the largest first. A centre is a shape with all 48 slots."""
    clustering_error: Rounded
    """The squared distance from the shapes to their centres, as a share of the shapes' sum of squares."""
    features: NDArray[np.intp]
    """The slots on which the shapes are compared. They were added one at a time, until the clusters were distinct."""
    adequacy_by_feature_count: list[Rounded]
    """The fuzzy clustering adequacy with 1, 2, ... features. It falls to 0 if every meter is wholly in one cluster."""
    bits_by_slot: list[Rounded]
    """How much each slot reveals about a meter's cluster (their mutual information). This ranks the slots."""
    accuracy_by_slot_count: list[Rounded]
    """The accuracy in percent with the best 1, 2, ... 48 slots.

    It is that of the "gaussian_kernel" model, on the mean day of the last quarter before the held-out days.
    """
    needed_slots: NDArray[np.intp]
    """The fewest of the best slots with which that accuracy reaches `TARGET_ACCURACY`."""
    model_errors: list[ModelErrors]

    @property
    def title(self) -> str:
        """The name for people, such as "March to August" for march_to_august."""
        first_month, last_month = self.name.split("_to_")
        return f"{first_month.title()} to {last_month.title()}"

    def summary(self) -> dict[str, Any]:
        """Return this season's part of the `--summary` file. The keys are a released interface."""
        return {
            "meters": len(self.shapes),
            "clusters": len(self.centres),
            "clustering_error": self.clustering_error,
            "features": [slot_name(slot) for slot in self.features],
            "fca": self.adequacy_by_feature_count,
            "mutual_information": self.bits_by_slot,
            "slots": [slot_name(slot) for slot in self.needed_slots],
            "accuracy_by_slots": self.accuracy_by_slot_count,
            "errors": [errors._asdict() for errors in self.model_errors],
        }

    def describe_clusters(self) -> list[str]:
        """Return a text for each cluster, such as "March to August: cluster 1 (6 of 11), busiest at 08:30"."""
        descriptions = []
        for cluster, centre in enumerate(self.centres):
            size = np.count_nonzero(self.cluster_of_meter == cluster)
            busiest = slot_name(int(centre.argmax()))
            descriptions.append(
                f"{self.title}: cluster {cluster + 1} ({size} of {len(self.meters)}), busiest at {busiest}"
            )
        return descriptions

    def terminal_lines(self) -> list[str]:
        """Return a line with the main figures, and then a table of `model_errors`."""
        lines = [
            f"{self.title}: clusters {len(self.centres)}, "
            f"features {len(self.features)} (fuzzy clustering adequacy {self.adequacy_by_feature_count[-1]}), "
            f"{len(self.needed_slots)} of 48 slots needed for {TARGET_ACCURACY}% accuracy",
            f"  {'':22} {'model':17} slots  MAPE %   NMSE   REP %  total %",
        ]
        previous_target = None
        for row in self.model_errors:
            target = "" if row.target == previous_target else row.target
            previous_target = row.target
            lines.append(
                f"  {target:22} {row.model:17} {row.slots:5} "
                f"{row.mape:7.1f} {row.nmse:6.2f} {row.rep:7.1f} {row.total:8.1f}"
            )
        return lines
