"""spark-submit [Spark's options] jobs/evaluate.py -c CONF [the flags of `rxspark evaluate`]"""

import sys

from rxspark.cli import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
