"""The number of this release, and the check that a pickled detector comes from it."""

from edge_agent.model.errors import InputError

RELEASE = "0.1.0"


def check_pickled_release(pickled: str, class_name: str, running: str = RELEASE) -> None:
    """Raise InputError unless an object was pickled by the running release. A pickle is not a stored format."""
    if pickled != running:
        raise InputError(
            f"this {class_name} was pickled by edge-agent {pickled}, and this is {running}; "
            "a pickle works only within one release, so create a new detector and give it the data again"
        )
