"""The test for spatial variation, and simple statistics. Arrays only; docs/screen.md has the method."""
