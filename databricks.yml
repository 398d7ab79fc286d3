# A monthly fit and a nightly prescribe on serverless compute. See docs/guide/deployment.md.
bundle:
  name: rxspark

artifacts:
  rxspark:
    type: whl
    path: .
    dynamic_version: true  # or serverless compute keeps the wheel that it has of the same version
    build: python3 -m pip wheel --no-deps --wheel-dir dist .

variables:
  config:
    description: rxspark's configuration, which is deployed with the bundle
    default: ${workspace.file_path}/conf/nightly.yaml

resources:
  jobs:
    fit:
      name: rxspark fit
      max_concurrent_runs: 1
      schedule: {quartz_cron_expression: "0 0 12 1 * ?", timezone_id: UTC}
      environments: &environments
        - environment_key: rxspark
          spec:
            environment_version: "4"
            dependencies: [./dist/*.whl]
      tasks:
        - task_key: cohort
          environment_key: rxspark
          python_wheel_task:
            package_name: rxspark
            entry_point: rxspark
            parameters: [cohort, -c, "${var.config}", --run-id, "cohort-{{job.run_id}}"]
        - task_key: fit
          depends_on: [{task_key: cohort}]
          environment_key: rxspark
          max_retries: 1
          python_wheel_task:
            package_name: rxspark
            entry_point: rxspark
            parameters: [fit, -c, "${var.config}", --run-id, "fit-{{job.run_id}}"]

    prescribe:
      name: rxspark prescribe
      max_concurrent_runs: 1
      schedule: {quartz_cron_expression: "0 0 2 * * ?", timezone_id: UTC}
      environments: *environments
      tasks:
        - task_key: cohort
          environment_key: rxspark
          python_wheel_task:
            package_name: rxspark
            entry_point: rxspark
            parameters: [cohort, -c, "${var.config}", --run-id, "cohort-{{job.run_id}}"]
        - task_key: prescribe
          depends_on: [{task_key: cohort}]
          environment_key: rxspark
          max_retries: 1
          python_wheel_task:
            package_name: rxspark
            entry_point: rxspark
            parameters:
              [prescribe, -c, "${var.config}", --only-new, --only-without-outcome, --run-id, "night-{{job.run_id}}"]

targets:
  dev: {default: true, mode: development}  # this mode pauses the schedules
  prod:
    mode: production
    workspace:
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/${bundle.target}
