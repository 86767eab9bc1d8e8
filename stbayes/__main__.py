from stbayes.cli import main

main()
