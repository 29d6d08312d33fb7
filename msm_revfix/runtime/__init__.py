"""How the code runs: compiled loops, and tasks on workers."""
