"""spark-submit [Spark's options] jobs/run.py -c CONF [the flags of `rxspark run`]"""

import sys

from rxspark.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
