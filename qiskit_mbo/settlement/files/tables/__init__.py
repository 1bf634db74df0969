"""Finding the tables in a CSV file, a workbook or a DataFrame."""
