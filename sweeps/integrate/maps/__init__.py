"""Iterating a discrete map on a pool of lanes."""
