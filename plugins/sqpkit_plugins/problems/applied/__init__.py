"""The set `applied`: sampled problems as users bring them, with their true values."""
