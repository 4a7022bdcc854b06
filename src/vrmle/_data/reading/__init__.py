"""The inputs that an AnnData holds, checked: counts, coordinates, labels and samples."""
