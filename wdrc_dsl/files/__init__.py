"""Sample files, saved solutions and shipped examples."""
