"""A partition's place in the input stream, which its input advances and its store saves with each commit.

A partition is a group of meters that one worker of a cluster owns. In a takeover, another worker becomes its owner.
"""


class InputCursor:
    """Two sequence numbers in the input stream: how far readings are stored, and how far they have been read.

    After a takeover, reading resumes after `committed`. Some readings up to `furthest` may be stored already, because
    a meter in memory can overtake one that is being loaded, so those are marked as redelivered.
    """

    def __init__(self) -> None:
        self.committed = 0
        self.furthest = 0

    def mark_read(self, position: int) -> None:
        self.furthest = max(self.furthest, position)

    def mark_committed(self, position: int) -> None:
        self.committed = position
