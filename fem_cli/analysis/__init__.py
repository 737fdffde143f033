"""What is measured on a solution, on a system, and across the runs of a study."""
