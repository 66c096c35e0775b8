"""The strategy for differential equations without noise, and its criteria."""
