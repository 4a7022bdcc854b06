"""The test for spatial variation, and simple statistics. Arrays only; docs/statistics.md has the method."""
