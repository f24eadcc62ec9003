site_name: scpdecomp
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false

nav:
  - Getting started: index.md
  - Modelling and marks: modelling.md
  - Choosing a method: choosing.md
  - Options and solvers: methods.md
  - Results and statuses: results.md
  - Controller design: feedback.md
  - Real-time control: realtime.md
  - Decomposition: separable.md
  - Consensus and integers: consensus.md
  - Two-stage problems: two_stage.md
  - SMPS files: smps.md
  - Scenarios: scenarios.md
  - Running on a cluster: cluster.md
  - Checkpoints: checkpoints.md
  - Coming from dccp, HIFOO or mpi-sppy: coming_from.md
  - Architecture: architecture.md
  - API reference: api.md
  - Limits: limits.md
  - Benchmarks: benchmarks.md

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
          options:
            docstring_style: numpy
            # The design functions complete their docstrings on import.
            force_inspection: true
            extensions: [tools/split_parameters.py]
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
