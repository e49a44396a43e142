"""What the lower layers need of storage: sources of rows, sizes, and the stored format."""
