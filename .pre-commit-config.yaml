# These use the versions that constraints.txt pins, so they agree with CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: style, layers and types
        entry: make lint
        language: system
        types: [python]
        pass_filenames: false
      - id: settings
        name: docs/reference/settings.md is up to date
        entry: .venv/bin/python docs/settings_page.py
        language: system
        files: ^(rxspark/config/|docs/(reference/)?settings)
        pass_filenames: false
