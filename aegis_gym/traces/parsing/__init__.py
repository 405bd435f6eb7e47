"""Parse the text of a table into columns of numbers and times."""
