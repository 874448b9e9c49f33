"""Checks the reading of label files."""

from edge_agent.analysis.labels import EventLabel, read_labels
from edge_agent.formats.files.options import ReadOptions


def test_flags_and_phases_may_be_written_as_floats(write):
    path = write("time,required,phase\n1.5,1.0,2.0\n4.5,0.0,\n", "labels.csv")

    labels = read_labels(path, origin=0, options=ReadOptions())

    assert labels == [EventLabel(1.5, 1.5, required=True, phase=2), EventLabel(4.5, 4.5, required=False, phase=None)]
