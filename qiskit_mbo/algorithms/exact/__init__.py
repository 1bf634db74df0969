"""What it takes to get exact answers from HiGHS, which works to floating-point tolerances."""
