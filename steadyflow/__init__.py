"""The command line, example scenarios, experiments and reports."""
