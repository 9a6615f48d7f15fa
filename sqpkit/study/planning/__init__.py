"""From a study's file to its grid of runs."""
