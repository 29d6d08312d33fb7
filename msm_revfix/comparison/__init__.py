"""Several systems on common states, such as a protein and its mutants."""
