"""The objective and sampled constraints, estimated together. docs/sampled-constraints.md states the model."""
