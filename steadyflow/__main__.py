"""`python -m steadyflow`."""

from steadyflow.cli import main

main()
