"""What each column of a table holds, judged by its header and by its content."""
