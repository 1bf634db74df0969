"""What every search works with: settings, costs, the best point so far, and limits."""
