"""What contact sensors recorded, and tables of traces."""
