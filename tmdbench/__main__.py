"""`python -m tmdbench` runs the command."""

from experiments.cli import main

if __name__ == "__main__":
    main()
