# `make docs` fills build/manual and builds it. The site loads nothing from the network, and opens as plain files.
site_name: qdot-lightning
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_symbol_type_heading: false
            separate_signature: true
            show_signature_annotations: false
            docstring_section_style: list
            members: false
            merge_init_into_class: true
nav:
  - README.md
  - Estimating:
      - docs/estimating.md
      - docs/fit.md
      - docs/codes.md
      - docs/files.md
      - docs/systems.md
      - docs/experiments.md
      - docs/records.md
  - Training:
      - docs/simulator.md
      - docs/training.md
      - docs/sweeps.md
      - docs/your-own-network.md
      - docs/your-own-physics.md
      - docs/your-own-training.md
  - Python:
      - docs/python.md
      - docs/reference.md
  - How well it does:
      - docs/results.md
      - docs/universal.md
      - docs/fit-accuracy.md
      - docs/speed.md
  - Inside:
      - docs/theory.md
      - docs/architecture.md
      - CONTRIBUTING.md
