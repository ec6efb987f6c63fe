from udrl.cli import main

main()
