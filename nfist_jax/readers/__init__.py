"""Task files, tables and maps."""
