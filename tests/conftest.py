import gc
import shutil

import hypothesis
import pytest
import yaml
from cohorts import planted, settings
from engines import LOCAL, SPARK, Engine
from processes import BIN, LASTING_JVM, main_job, prescribed, succeed

import rxspark
from rxspark.config import SparkSettings
from rxspark.runtime.java_home import require_java
from rxspark.runtime.session import open_session
from rxspark.runtime.threads import one_thread

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make test` has two workers. All tests that start Spark go to one of them, and so share one session."""
    for item in items:
        if "spark" in item.fixturenames or item.get_closest_marker("starts_spark"):
            item.add_marker(pytest.mark.xdist_group("spark"))
            item.add_marker(pytest.mark.spark)


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage would look through all that the tests have imported


@pytest.fixture(autouse=True, scope="session")
def single_threaded():
    """As on the executors. The matrices here are too small for more threads to help."""
    with one_thread():
        yield


@pytest.fixture(scope="session")
def java():
    """On a machine without its own, this sets JAVA_HOME for the servers that the tests start."""
    require_java()


@pytest.fixture(scope="session")
def locally(tmp_path_factory):
    """The main job's prescriptions on the embedded session."""
    folder = tmp_path_factory.mktemp("local")
    succeed(BIN / "rxspark", "run", *main_job(folder))
    return prescribed(folder / "out")


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    conf = {
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.driver.extraJavaOptions": LASTING_JVM,
    }
    with open_session(SparkSettings(cores=2, memory="3g", conf=conf)) as (session, _):
        yield session


@pytest.fixture(scope="session")
def visits():
    return planted()


@pytest.fixture(scope="session")
def model(visits):
    return rxspark.fit(visits, settings())


@pytest.fixture(scope="session")
def result(model, visits):
    return model.prescribe(visits)


@pytest.fixture(scope="session")
def stored_model(model, tmp_path_factory):
    """An output with the model alone. Tests change only copies of it."""
    folder = tmp_path_factory.mktemp("model") / "out [1] 5%"
    LOCAL.save(model, folder)
    return folder


@pytest.fixture(scope="session")
def stored(stored_model, result, tmp_path_factory):
    """The same, with the result as the run "first"."""
    folder = shutil.copytree(stored_model, tmp_path_factory.mktemp("stored") / stored_model.name)
    LOCAL.save(result, folder, "first")
    return folder


@pytest.fixture(scope="module", params=["local", SPARK])
def engine(request):
    return LOCAL if request.param == "local" else Engine("spark", request.getfixturevalue("spark"))


@pytest.fixture
def program(engine, capsys):
    """Run the program on each engine, and give its exit code, stdout and stderr."""
    return lambda *arguments: (engine.run(*arguments), *capsys.readouterr())


@pytest.fixture
def cli(spark, capsys):
    """The same with the default engine, which takes the shared session."""
    return lambda *arguments: (Engine("auto", spark).run(*arguments), *capsys.readouterr())


@pytest.fixture(scope="session")
def mlflow_store(tmp_path_factory):
    return tmp_path_factory.mktemp("mlflow")


@pytest.fixture(scope="module")
def mlflow_client(mlflow_store):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(mlflow_store)  # where the artifacts go
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{mlflow_store / 'mlflow.db'}")
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        from mlflow import MlflowClient

        yield MlflowClient()


@pytest.fixture
def project(tmp_path):
    """A folder with visits.csv and a configuration, whose path this is."""
    planted().to_csv(tmp_path / "visits.csv", index=False)
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(settings(input="visits.csv", output="out")))
    return tmp_path / "c.yaml"
