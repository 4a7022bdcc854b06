"""All that reads or writes an AnnData."""
