"""Plan the runs of a study, carry them out, and store what they give."""
