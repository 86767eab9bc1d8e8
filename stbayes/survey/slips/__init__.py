"""Ordinary mistakes that would give a wrong total in silence. docs/input.md lists them.

Each check is a function of plain tables and arrays that yields what it finds. None knows a model.
"""
