"""spark-submit [Spark's options] jobs/prescribe.py -c CONF [the flags of `rxspark prescribe`]"""

import sys

from rxspark.cli import main

if __name__ == "__main__":
    main(["prescribe", *sys.argv[1:]])
