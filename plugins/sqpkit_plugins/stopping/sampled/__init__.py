"""The certificate of a problem with sampled constraints."""
