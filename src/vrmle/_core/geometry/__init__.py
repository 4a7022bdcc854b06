"""Where units lie: grids, layouts and the edges between neighbours."""
