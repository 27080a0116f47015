import sys

from jaxos.cli import process

if __name__ == "__main__":
    sys.exit(process())
