"""Running jobs in workers, scoring them, and storing their outcomes."""
