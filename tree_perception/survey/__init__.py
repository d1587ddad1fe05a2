"""The survey job: clouds in, a tree list out."""
