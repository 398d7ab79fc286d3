"""spark-submit jobs/main.py COMMAND ...: any command of rxspark, with its flags."""

from rxspark.cli import main

if __name__ == "__main__":
    main()
