"""Each runs as `python -m benchmarks.NAME` from the checkout, and prints figures beside a peer's."""
