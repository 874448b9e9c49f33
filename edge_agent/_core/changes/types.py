"""The parameters that the compiled change-point search takes, and the results that it gives.

The search quantises each sample of power into a bin, and keeps a window of the samples since the last change. It splits
that window where the histograms of the two sides differ significantly. A segment is the power between two change
points, and a recurring pattern is a cluster of segments with similar power.
"""

from typing import Literal, NamedTuple

from edge_agent.model.messages import ChangePoint, Segment


class SearchParameters(NamedTuple):
    """How a `ChangeSearch` samples power and decides that it has changed."""

    rule: Literal["paper", "fast", "calibrated"]
    """Which splits are tested, and how.

    - "paper" searches all splits on every sample, as Pinter et al. do. Its test assumes independent samples.
    - "fast" applies that test to a few splits, and searches all of them only if one is significant.
    - "calibrated" searches as "fast" does, with a test that allows for autocorrelation.
    """
    level: float
    """The confidence that a change needs, such as 0.95. For "calibrated" it is instead the false-alarm probability
    of one test, such as 0.0003."""
    min_segment: int
    """The fewest samples on each side of a change."""
    capacity: int
    """The most samples that the window holds."""
    block_minutes: int = 1
    """How many minutes are averaged into one sample."""
    pattern_radius: float = 0
    """By how many bins, on average, a segment's quantiles may differ from those of the recurring pattern that it joins.
    With the default bins, one bin is 41% more watts. 0 turns patterns off."""
    part_edges: tuple[float, ...] | None = None
    """The edges in watts that divide each bin into eight parts, which are used where the load is concentrated.
    None keeps the bins fixed."""


class DetectedChange(NamedTuple):
    """A change point as the search finds it, before it becomes a message. Minutes are numbered from 1970."""

    minute: int
    """The first minute after the change."""
    detected_minute: int
    """When the change was detected: the end of the newest minute."""
    jsd_bits: float
    """The Jensen-Shannon divergence between the two sides."""
    confidence: float
    """One minus the test's p-value, under every rule."""
    adjusted_confidence: float
    """The confidence once autocorrelation and the whole search are allowed for. It is at most `confidence`."""
    bin_edges_w: tuple[float, ...]
    """The edges from the lowest to the highest bin that either side occupies."""
    before: Segment
    after: Segment
    pattern: int | None
    """The number of the recurring pattern that `before` belongs to, or None if patterns are off."""


class SearchTest(NamedTuple):
    """One test of the window. Minutes are numbered from 1970."""

    minute: int
    """The end of the newest minute."""
    window_minutes: int
    """The time that the window covered, including any gaps."""
    jsd_bits: float
    """The divergence of the split that decided the test."""
    threshold_bits: float
    """The divergence that would have been just significant."""
    message: ChangePoint | None
    """What the search reported."""
