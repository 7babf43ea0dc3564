"""What every package may use: errors, limits, threads, child processes, ranks and progress."""
