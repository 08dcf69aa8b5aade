site_name: mrlate
use_directory_urls: false
theme:
  name: material
  font: false
  palette: {primary: custom}
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
nav:
  - index.md
  - start.md
  - Your design:
      - trial.md
      - attrition.md
      - discontinuity.md
      - difference-in-differences.md
      - judges.md
      - choosing.md
  - Estimators:
      - mr-late.md
      - imputed.md
      - validated.md
      - misclassified.md
      - minimum-biased.md
      - resource-shares.md
  - Guide:
      - warnings.md
      - formulas.md
      - standard-errors.md
      - large-data.md
      - tables.md
      - migrating.md
  - Notebooks:
      - A missing treatment: notebooks/1-missing-treatment.md
      - An estimated treatment: notebooks/2-estimated-treatment.md
      - A misreported treatment: notebooks/3-misreported-treatment.md
      - No instrument: notebooks/4-no-instrument.md
      - Tables for a paper: notebooks/5-tables-for-a-paper.md
  - Reference:
      - input.md
      - results.md
      - replications.md
      - performance.md
      - api.md
      - contributing.md
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__
extra_css: [style.css]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight: {line_spans: line, pygments_lang_class: true}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: []}
  - pymdownx.superfences:
      custom_fences:
        - {name: math, class: math, format: !!python/name:pymdownx.superfences.fence_div_format ""}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
