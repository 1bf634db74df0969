"""An answer for people to read: in a terminal, a page or a workbook."""
