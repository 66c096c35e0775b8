from sweeps.backend.records import RecordLayout as Layout  # noqa: F401  (temporary re-export)
