"""What every package may use: errors, logging, child processes and loading a user's code."""
