"""The job service, its client and the explorer page. Only the server needs the `serve` extra."""
