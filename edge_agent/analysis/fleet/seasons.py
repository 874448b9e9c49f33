"""Finds how few half hours (slots) of a day must be measured to know a customer's whole daily profile, in one season.

This is the method of Kojury-Naftchali et al. (2021). A meter's days in the season are cut into quarters, Q1 to Q4.

1. The meters are clustered by their shape, which is their mean day in Q1 to Q3 scaled to a mean of 1. The clustering is
   fuzzy (a meter can be partly in several clusters), and chooses some slots of its own as its `features`.
2. Regardless of those, all 48 slots are ranked by their mutual information with the clusters.
3. The needed slots are the fewest leading ones from which Q3 is reconstructed with a total error of at most 5%.
4. Q4 is held out until now. Several models reconstruct it from the needed slots, and their errors are compared.

To reconstruct a profile, a model takes the log change since the previous quarter at the measured slots. It predicts the
change at all 48, which is then applied to the previous quarter's profile. It learns from a `library` of such changes.

The errors are the mean absolute percentage error (`mape`), the normalised mean square error (`nmse`, a ratio), the
relative error percentage (`rep`), and the plain mean of those three numbers (`total`).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge_agent.analysis.fleet import reconstruction
from edge_agent.analysis.fleet.clustering import fit_clusters
from edge_agent.analysis.fleet.load_profiles import mean_profile, normalise
from edge_agent.analysis.fleet.results import rounded
from edge_agent.analysis.fleet.season_study import ModelErrors, SeasonStudy
from edge_agent.model.readings import Floats

MIN_DAYS_IN_SEASON = 8  # gives a meter two days in each quarter
MAX_TRAINING_METERS = 2000  # more meters than this are sampled, to limit the time
MAX_TESTED_METERS = 100  # the errors are measured on this many meters, to limit the time
PAPER_SLOT_COUNT = 12  # the paper needed 10 to 12 slots, so the errors with 12 are given for comparison

# Three steps lead from one quarter to the next. Q1 to Q2 and Q2 to Q3 train the models, and Q3 to Q4 tests them.
TRAINING_STEPS = slice(0, 2)
TEST_STEP = 2


@dataclass(frozen=True)
class SeasonProfiles:
    """One meter's daily profiles in one season, as rows of 48 watts."""

    quarter_means: Floats
    """The mean day of each of the four quarters."""
    single_days: Floats
    """One random day from each quarter except the first."""

    @classmethod
    def from_days(cls, table: Floats, random: np.random.Generator) -> "SeasonProfiles":
        """Summarise watts that have a row per day, in date order, and a column per half hour."""
        quarters = np.array_split(table, 4)
        single_days = []
        for quarter in quarters[1:]:
            day = random.integers(len(quarter))
            single_days.append(mean_profile(quarter[day : day + 1]))  # this fills in missing half hours
        return cls(np.array([mean_profile(quarter) for quarter in quarters]), np.array(single_days))


def study_season(name: str, profiles: dict[str, SeasonProfiles], random: np.random.Generator) -> SeasonStudy:
    """Cluster the meters, choose the slots, and compare the models that reconstruct a day from those slots."""
    # Both arrays are indexed by quarter, meter and slot.
    quarter_means = np.array([each.quarter_means for each in profiles.values()]).swapaxes(0, 1)
    single_days = np.array([each.single_days for each in profiles.values()]).swapaxes(0, 1)

    shapes = normalise(quarter_means[:3].mean(axis=0))
    clustering = fit_clusters(shapes, random)
    labels = clustering.assign(shapes)

    sample = random.permutation(len(shapes))[:MAX_TRAINING_METERS]
    quarter_means = quarter_means[:, sample]
    single_days = single_days[:, sample]
    information = np.array([reconstruction.mutual_information(slot, labels[sample]) for slot in shapes[sample].T])
    ranked_slots = np.argsort(-information, kind="stable")
    first, second, third, _ = quarter_means
    needed_slots, accuracies = reconstruction.choose_slots(
        ranked_slots, library=reconstruction.log_change(first, second), earlier=second, later=third
    )

    earlier = quarter_means[:3]  # Q1, Q2 and Q3
    later = quarter_means[1:]  # Q2, Q3 and Q4, like `single_days`
    paper_slots = ranked_slots[:PAPER_SLOT_COUNT]
    errors = [
        *_compare_models("mean of held-out days", earlier, later, needed_slots),
        *_compare_models("mean of held-out days", earlier, later, paper_slots),
        *_compare_models("single held-out days", earlier, single_days, paper_slots),
    ]
    return SeasonStudy(
        name=name,
        meters=list(profiles),
        shapes=shapes,
        cluster_of_meter=labels,
        centres=clustering.centres,
        clustering_error=rounded(clustering.error),
        features=clustering.features,
        # The fuzzy clustering adequacy (FCA) with 1, 2, ... features. It is 0 if each meter is wholly in one cluster.
        adequacy_by_feature_count=[rounded(value, 4) for value in clustering.fca],
        bits_by_slot=[rounded(value, 4) for value in information],
        accuracy_by_slot_count=[rounded(value, 2) for value in accuracies],  # 100 less the total error
        needed_slots=needed_slots,
        model_errors=errors,
    )


def _compare_models(target: str, earlier: Floats, later: Floats, slots: NDArray[np.intp]) -> list[ModelErrors]:
    """Return a row of errors for each model, and one for assuming that nothing changed.

    `earlier` and `later` hold the profiles before and after each step from one quarter to the next, indexed by step,
    meter and slot. `target` describes `later` in the rows.
    """
    library = reconstruction.log_change(earlier[TRAINING_STEPS], later[TRAINING_STEPS]).reshape(-1, earlier.shape[2])
    previous = earlier[TEST_STEP, :MAX_TESTED_METERS]
    held_out = later[TEST_STEP, :MAX_TESTED_METERS]

    def error_row(model_name: str, slot_count: int, estimate: Floats) -> ModelErrors:
        errors = {key: rounded(value) for key, value in reconstruction.errors(held_out, estimate).items()}
        return ModelErrors(target, slot_count, model_name, **errors)

    rows = []
    for name, model in reconstruction.MODELS.items():
        # Only the `slots` columns of `held_out` are read, so the model does not see the rest of the answer.
        estimate = reconstruction.reconstruct(model, library, slots, previous, held_out)
        rows.append(error_row(name, len(slots), estimate))
    rows.append(error_row("same_as_before", 0, previous))
    return rows
