"""The strategy for discrete maps, and its criteria."""
