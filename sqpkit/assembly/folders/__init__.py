"""A user's folders, each importing as it would for a script of its own."""
