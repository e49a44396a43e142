"""File formats. Everything here ends in an array, a sparse matrix or a source of rows."""
