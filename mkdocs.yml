site_name: mrlate
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - index.md
  - formulas.md
  - Estimators:
      - mr-late.md
      - validated.md
      - checks.md
      - misclassified.md
      - minimum-biased.md
      - resource-shares.md
  - standard-errors.md
  - tables.md
  - migrating.md
  - replications.md
  - performance.md
  - api.md
  - contributing.md
extra_css: [style.css]
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
