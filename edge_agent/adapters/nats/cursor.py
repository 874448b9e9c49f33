"""A partition's place in the input stream, which its input advances and its store saves with each commit.

A partition is a group of meters that one worker of a cluster owns. In a takeover, another worker becomes its owner.
"""


class InputCursor:
    """Two sequence numbers in the input stream: how far readings are stored, and how far they have been read.

    Suppose that message 10 waits for its meter to be loaded, while message 11, for another meter, is stored. Then
    `committed` is 9 and `furthest` is 11. After a takeover, the input resumes at 10, and marks 10 and 11 as
    redelivered, so that the meters skip the readings that they already have.
    """

    def __init__(self) -> None:
        self.committed = 0
        self.furthest = 0

    def mark_read(self, position: int) -> None:
        self.furthest = max(self.furthest, position)

    def mark_committed(self, position: int) -> None:
        self.committed = position
