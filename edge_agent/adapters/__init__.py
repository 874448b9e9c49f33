"""The seams filled in. No adapter imports another."""
