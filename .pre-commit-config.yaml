# The quick checks of `python run.py lint`. mypy is left out, as it needs torch to be installed.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        additional_dependencies: [ruff]
        files: \.(py|ipynb)$
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        additional_dependencies: [ruff]
        files: \.(py|ipynb|md)$
      - id: import-linter
        name: import-linter
        entry: lint-imports
        language: python
        additional_dependencies: [import-linter]
        files: ^(tg_rsf/|pyproject\.toml)
        pass_filenames: false
