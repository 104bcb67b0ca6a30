"""What every report is made of: pages, tables, files and provenance."""
