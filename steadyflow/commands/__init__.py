"""One module for each subcommand. They import solvers inside `command`, so that `--help` stays quick."""
