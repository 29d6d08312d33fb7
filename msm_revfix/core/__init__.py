"""What every subject needs: errors, workers, compiled loops, units, printed tables and files."""
