"""What a setting survives, how likely that is to be enough, and which settings are worth having."""

from keylessfs.plan.region import describe, in_plain_words, resilience

__all__ = ["describe", "in_plain_words", "resilience"]
