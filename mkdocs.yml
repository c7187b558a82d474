site_name: mesa-jax
site_description: Maximum-likelihood direction finding for sensor arrays, batched and differentiable in JAX
strict: true
use_directory_urls: false # so that the built pages also open from a folder

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/study.md
      - tutorials/training.md
      - tutorials/recording.md
  - Manual:
      - guide.md
      - geometry.md
      - inference.md
      - calibration.md
      - tracking.md
      - formats.md
      - cli.md
      - studies.md
      - scaling.md
      - baselines.md
      - algorithm.md
  - benchmarks.md
  - api.md
  - reference.md
  - architecture.md

theme:
  name: material
  font: false # the default fonts come from another site
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: alphabetical
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
