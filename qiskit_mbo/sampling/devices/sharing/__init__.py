"""Several solves on one device: their circuits in one job, and side by side on the chip."""
