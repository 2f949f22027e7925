"""A link's settings, and the one chain from bits to LLRs."""
