"""An iterate with what is known exactly there: slacks, the barrier and the KKT residual."""
