"""The objective and sampled constraints, estimated together. See docs/using/sampled-constraints.md."""
