"""The plain types: grids, media, acquisitions and measurements."""
