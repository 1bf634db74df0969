"""The canvas, labels and style that all pictures share."""
