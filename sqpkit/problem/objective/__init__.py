"""The forms of an objective, their batches, and the sampler through which a solver reaches them."""
