from qso.cli import main

main()
