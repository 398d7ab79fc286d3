from rxspark.cli import main

main()
