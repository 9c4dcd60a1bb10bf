"""Which commit is the head, what it descends from, and which others are kept."""
