"""Each format is one function that turns a file into a table."""
