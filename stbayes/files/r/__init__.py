"""The parts of reading R data: its bytes, its objects, their columns and their geometry."""
