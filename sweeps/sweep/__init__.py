"""Running a whole grid: blocks, threads, devices, clusters, refinement and multiple starts."""
