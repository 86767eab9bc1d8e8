"""Reading a table from each kind of file."""
