"""One meter: its clock, its detectors and their versioned state."""
