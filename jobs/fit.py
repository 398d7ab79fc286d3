"""spark-submit [Spark's options] jobs/fit.py -c CONF [the flags of `rxspark fit`]"""

import sys

from rxspark.cli import main

if __name__ == "__main__":
    main(["fit", *sys.argv[1:]])
