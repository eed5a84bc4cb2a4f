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
  - Home: index.md
  - Tutorials:
      - tutorial-insects.md
      - tutorial-process.md
  - How to analyse an experiment:
      - lab-sheets.md
      - report.md
      - fitting.md
      - life-stages.md
      - temperature.md
      - treatments.md
      - forecasts.md
  - How to model a process:
      - simulating.md
      - interventions.md
      - populations.md
      - methods.md
      - cascades.md
      - linear.md
      - nonlinear.md
      - gradients.md
      - fitting-processes.md
      - sbml.md
      - simulate-command.md
      - devices.md
  - Methods:
      - method-models.md
      - method-intervals.md
      - method-bayes.md
      - method-life-stages.md
      - method-temperature.md
      - method-treatments.md
      - method-simulation.md
      - method-solvers.md
      - method-series.md
      - papers.md
  - Reference:
      - options.md
      - formats.md
      - weather-files.md
      - result-files.md
      - sbml-format.md
      - transformations.md
      - api.md
      - architecture.md
  - Evidence:
      - calibration.md
      - evidence-coverage.md
      - evidence-experiments.md
      - evidence-processes.md
      - evidence-reading.md
      - benchmarks.md
