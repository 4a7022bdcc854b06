"""What is built from the inputs before any fit: bins, library size, design and graph."""
