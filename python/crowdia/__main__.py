"""``python -m crowdia``."""

from crowdia.cli import main

main()
