"""A cluster of workers on NATS JetStream. docs/cluster.md gives its streams and their formats."""
