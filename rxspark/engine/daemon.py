"""The process from which an embedded session forks its Python workers: Spark's own, with the slow imports done once."""

import gc
import os
import sys
from importlib import import_module

PRELOADED = (
    *("pyspark.worker", "numba", "sklearn.tree"),
    *("rxspark.engine.on_spark", "rxspark.procedure.fit.fitting", "rxspark.procedure.prescribe.prescribing"),
)


def main() -> None:
    # Spark puts zipped sources of itself first, which would be compiled at every start.
    sys.path.sort(key=lambda entry: os.path.basename(entry).startswith(("pyspark.zip", "py4j-", "spark-core")))  # noqa: PTH119
    for name in PRELOADED:
        import_module(name)
    gc.freeze()  # Spark collects garbage after every task, and need not look through the modules each time
    import_module("pyspark.daemon").manager()


if __name__ == "__main__":
    main()
