"""How well a run knows its x: the gradient's error, carried through the local model to the minimum."""
