"""The HTTP interface: the live page, its JSON API, the health check and the metrics. Reports share its assets."""
