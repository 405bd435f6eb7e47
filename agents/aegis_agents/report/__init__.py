"""Turn results into tables, figures and a page."""
