site_name: bioiface
strict: true
# So that site/index.html opens from the disk. Nothing is fetched from the network.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [reference/tables.css]
hooks: [docs/reference/generate.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - def_list
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_", "!^model_config$"]
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-experiment.md
      - tutorials/patching-day.md
      - tutorials/own-task.md
  - glossary.md
  - Experiments:
      - running.md
      - protocols.md
      - stimuli.md
      - closed-loop.md
      - sequences-and-circuits.md
  - At the rig:
      - rigs.md
      - bench.md
      - living-cells.md
      - several-cells.md
      - clampex.md
      - amplifiers.md
      - ni.md
      - serial.md
      - windows.md
  - Results:
      - scores.md
      - studies.md
      - notes.md
      - export.md
      - recordings.md
      - quality.md
      - run-folder.md
  - Models:
      - model-cells.md
      - conductance-cells.md
      - brian2.md
      - fitting.md
      - scans.md
      - network.md
      - message.md
      - paper.md
  - Programming:
      - python.md
      - extending.md
      - architecture.md
  - Reference:
      - reference/keys.md
      - reference/commands.md
      - reference/api.md
      - serial-protocol.md
      - validation.md
