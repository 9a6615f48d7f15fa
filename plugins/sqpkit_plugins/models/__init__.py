"""What a local model predicts: shared by steps, acceptance tests, radius policies and stopping rules."""
