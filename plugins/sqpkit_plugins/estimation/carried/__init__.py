"""A gradient estimate that is carried from iterate to iterate, so that every sample goes on counting."""
