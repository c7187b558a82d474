"""The general engine: any geometry, bands and imperfections. Lane code, with a band axis before the lanes."""
