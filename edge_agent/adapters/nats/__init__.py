"""The input, store and output of a cluster's worker, on NATS JetStream. docs/cluster.md describes the streams."""
