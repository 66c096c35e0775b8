"""Batched numerical methods in JAX. Every array has the lanes on its last axis."""
