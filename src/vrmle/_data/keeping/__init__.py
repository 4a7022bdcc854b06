"""Results in an AnnData: how they are written, read back, and found to be out of date."""
