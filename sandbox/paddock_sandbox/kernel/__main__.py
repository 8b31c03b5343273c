import sys

from .main import main

main(preload=sys.argv[1:])
