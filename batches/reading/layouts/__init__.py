"""From the shapes that people give a table to one row for each contract or point."""
