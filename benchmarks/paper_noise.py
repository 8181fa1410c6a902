"""This command runs `benchmarks.paper.noise`, the paper's error against noise."""

from benchmarks.paper.noise import main

if __name__ == "__main__":
    main()
