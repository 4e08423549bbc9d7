site_name: ptychonb
site_dir: build/site
use_directory_urls: false # so that the built site also opens from the disk
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site
extra_css: [wide_tables.css]
hooks: [scripts/site_home.py]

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
            show_root_heading: true
            show_source: false
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source

nav:
  - Home: index.md
  - First steps:
      - tutorial.md
      - faults.md
  - Using it:
      - formats.md
      - reconstruct.md
      - auto.md
      - electrons.md
      - fourier.md
      - series.md
      - pictures.md
      - simulation.md
      - embedding.md
      - mpi.md
  - Looking up:
      - conventions.md
      - api.md
      - reference.md
      - spectral.md
  - Measurements:
      - performance.md
      - experiments.md
      - benchmarks.md
  - Developing:
      - architecture.md
