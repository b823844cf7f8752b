site_name: lvish
site_description: Service calls that keep to their limits and resume after a crash, and deterministic shared state, for async Python.
theme:
  name: material
  font: false  # Nothing is fetched from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: teal
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      toggle: {icon: material/weather-sunny, name: Light}
extra:
  polyfills: [theme/iframe-worker.js]  # With this name, the offline plugin fetches none.
extra_css: [theme/manual.css]
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - tutorial.md
  - recipes.md
  - Services:
      - services.md
      - resuming.md
      - orc.md
      - cleanup.md
      - observing.md
  - Shared state:
      - lvars.md
      - incremental.md
  - Streams:
      - streams.md
      - channels.md
      - snesl.md
  - Many machines:
      - redis.md
      - many-machines.md
  - Testing:
      - testing.md
      - determinism.md
  - Reference:
      - guarantees.md
      - benchmarks.md
      - journal-format.md
      - architecture.md
      - API:
          - reference/lvish.md
          - reference/lattices.md
          - reference/orc.md
          - reference/otel.md
          - reference/incremental.md
          - reference/svcode_bridge.md
          - reference/distributed.md
          - reference/testing.md
          - reference/lowlevel.md
  - Calculi:
      - lvars-calculus.md
      - calculus.md
      - incremental-machine.md
      - API:
          - reference/lvars-calculus.md
          - reference/calculus.md
          - reference/incremental-machine.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
plugins:
  - search
  - offline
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
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_toc_entry: false
            show_source: false
