import sys

from jaxos.cli import main

if __name__ == "__main__":
    sys.exit(main())
