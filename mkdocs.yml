site_name: clipformula
site_dir: build/site
use_directory_urls: false
hooks: [docs/site_files.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  anchors: warn
  unrecognized_links: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_", "!^of$"]
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: README.md
  - docs/choosing.md
  - Tutorials:
      - vignettes/quick_start.md
      - vignettes/coming_from_r.md
      - vignettes/subjects_and_items.md
      - vignettes/accuracy.md
      - vignettes/many_outcomes.md
      - vignettes/unequal_groups.md
      - vignettes/counts.md
      - vignettes/eeg.md
      - vignettes/planning.md
  - Look-up:
      - docs/interface.md
      - docs/formulas.md
      - docs/reference.md
      - docs/r-bridge.md
  - Evidence:
      - docs/method.md
      - docs/validity.md
      - docs/performance.md
  - Project:
      - docs/code.md
      - CHANGELOG.md
      - Example data: clipformula/datasets/CREDITS.md
      - Test data: tests/reference/README.md
