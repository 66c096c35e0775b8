"""Benchmarks: each compares `sweeps` with another way of doing the job, within one run."""
