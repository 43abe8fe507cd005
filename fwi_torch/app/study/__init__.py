"""Many scans and their outlines, into one table."""
