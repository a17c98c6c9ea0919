"""``python -m bayestf``"""

from bayestf.cli.main import main

main()
