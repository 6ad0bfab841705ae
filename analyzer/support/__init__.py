"""What all other folders stand on: errors, limits, units, files, progress, threads and compilation."""
