"""What an owner would want to be told: a detector for each kind, all reading one diary of half hours."""
