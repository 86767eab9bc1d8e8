"""Checked access to a table's columns, names and dates."""
