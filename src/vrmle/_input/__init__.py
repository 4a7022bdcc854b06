"""The one layer that reads a user's AnnData, and refuses what cannot be analysed."""
