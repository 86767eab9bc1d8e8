from stbayes.cli import run

run()
