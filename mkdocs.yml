site_name: tg_rsf
# So that the built pages open from disk, with no server and no network.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"

nav:
  - Overview: index.md
  - Coming from PyG or NetworkX: pyg.md
  - How to:
      - Precompute features: how-to/precompute.md
      - Precompute on a large graph: how-to/large-graphs.md
      - Run a baseline: how-to/labels.md
      - Start from tables: how-to/tables.md
      - Train with the layer: how-to/train.md
      - Use several node types: how-to/node-types.md
      - Denoise or fill in: how-to/measurements.md
      - Recommend and score links: how-to/links.md
      - Rewire, thin or encode: how-to/rewire.md
  - Inputs: inputs.md
  - Accuracy: accuracy.md
  - Performance: performance.md
  - Benchmarks of other jobs: benchmarks.md
  - Clusters: distributed.md
  - The method: method.md
  - Architecture: architecture.md
  - Reference: reference.md

validation:
  links:
    anchors: warn
    unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/runtime_docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            members_order: source
            filters: ["!^_"]
            docstring_options:
              # Some docstrings describe options that are passed on, or a result with no type.
              warn_missing_types: false
