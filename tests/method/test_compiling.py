from rxspark.method.compiling import compiled
from rxspark.method.first_use import compile_loops
from rxspark.method.knn import scan
from rxspark.method.rlad import newton


def test_a_first_use_leaves_the_solver_and_the_search_compiled():
    compile_loops()
    assert all(loop.signatures for loop in (newton.advance, scan.stack, scan.gather, scan.rank, scan.average))


def test_a_function_without_a_source_file_is_compiled_without_a_cache():
    double = compiled(eval(compile("lambda x: 2 * x", "rxspark.zip/loops.py", "eval")))
    assert double(3) == 6 and double.stats.cache_path is None
