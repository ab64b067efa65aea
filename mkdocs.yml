site_name: coagfrag_torch
site_dir: outputs/site
use_directory_urls: false

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - tables
  - site_equations
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_overloads: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # One entry of a docstring may explain several arguments, as in "lam, beta: ...".
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - Getting started:
      - index.md
      - start.md
  - Guides:
      - series.md
      - sweeps.md
      - gpu.md
      - research.md
      - chamber.md
      - breakage.md
      - calibration.md
  - Reference:
      - files.md
      - configuration.md
      - outputs.md
      - priors.md
      - Python:
          - api.md
          - api/models.md
          - api/data.md
          - api/simulation.md
          - api/solving.md
          - api/results.md
          - api/spectra.md
          - api/decisions.md
  - How it works:
      - method.md
      - fit.md
      - witness.md
      - accuracy.md
      - records.md
      - speed.md
      - architecture.md
