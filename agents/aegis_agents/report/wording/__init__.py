"""The names, numbers and footnotes that tables, figures and verdicts share."""
