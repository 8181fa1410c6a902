"""This command runs `benchmarks.paper.sparse`, the paper's times on banded matrices."""

from benchmarks.paper.sparse import main

if __name__ == "__main__":
    main()
