site_name: lvish
site_description: Shared state and service orchestration for async Python, with the same answer on every run.
theme:
  name: readthedocs
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - recipes.md
  - Parts:
      - lvars.md
      - channels.md
      - lvars-calculus.md
      - orc.md
      - calculus.md
      - snesl.md
      - incremental.md
      - incremental-machine.md
      - redis.md
      - many-machines.md
      - testing.md
  - Background:
      - guarantees.md
      - determinism.md
      - journal-format.md
      - architecture.md
      - benchmarks.md
  - API reference:
      - reference/lvish.md
      - reference/lattices.md
      - reference/lvars-calculus.md
      - reference/orc.md
      - reference/calculus.md
      - reference/svcode_bridge.md
      - reference/incremental.md
      - reference/incremental-machine.md
      - reference/distributed.md
      - reference/testing.md
      - reference/lowlevel.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # It cannot see the __init__ that attrs writes.
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
