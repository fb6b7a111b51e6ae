"""Inference over any target density. Nothing here knows about space or time."""
