site_name: jaxpop
site_description: Fit, simulate and solve stochastic population processes in JAX
theme:
  name: material
  font: false  # the reader's own fonts, so that no page needs the network
  features:
    - content.code.copy
    - navigation.footer
    - search.highlight
extra_css:
  - theme/manual.css
hooks:
  - docs/theme/hooks.py
exclude_docs: |
  results/
  papers/
  theme/hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.snippets:
      base_path: docs
      check_paths: true
  - pymdownx.superfences
plugins:
  - search
  - offline  # so that the built manual opens, and searches, from disk
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            separate_signature: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options:
              warnings: false  # Equinox writes the constructors, which griffe cannot see
nav:
  - index.md
  - Tutorials:
      - tutorial-insects.md
      - tutorial-process.md
  - Experiments:
      - lab-sheets.md
      - report.md
      - fitting.md
      - temperature.md
      - forecasts.md
      - treatments.md
      - life-stages.md
      - formats.md
      - weather-files.md
  - Processes:
      - simulating.md
      - interventions.md
      - populations.md
      - methods.md
      - gradients.md
      - simulate-command.md
      - sbml.md
      - cascades.md
      - linear.md
      - nonlinear.md
      - fitting-processes.md
      - devices.md
  - Evidence:
      - benchmarks.md
      - calibration.md
      - papers.md
  - Reference:
      - api.md
      - architecture.md
