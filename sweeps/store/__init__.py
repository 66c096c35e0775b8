"""Results on disk: reading, exporting, and writing them block by block."""
