"""A folder that can be filed: a page, the totals and predictions, and the saved result."""
