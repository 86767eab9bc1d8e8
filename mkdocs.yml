# pip install -e ".[docs]" && mkdocs serve
site_name: stbayes
site_description: Animal totals from partial surveys
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [stbayes]

nav:
  - Start:
      - A first analysis: index.md
      - method.md
      - from-r.md
  - Surveys:
      - input.md
      - formulas.md
      - model.md
      - terms.md
      - counts.md
      - points.md
      - intensity.md
  - Answers:
      - totals.md
      - change.md
      - detection.md
      - bayesian.md
      - population.md
      - planning.md
      - report.md
  - Reference:
      - cli.md
      - api.md
      - coverage.md
      - validation.md
      - performance.md
      - architecture.md

# Under `strict`, each warning fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The reader's own fonts: a page fetches nothing from another host.
  palette: { primary: blue grey, accent: indigo }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight, toc.follow]
extra_css: [manual.css]

markdown_extensions:
  - tables
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  # Dots and underscores split words, so that "total" and "design_total" both find stb.design_total.
  - search: { separator: '[\s\-_.,:=()\[\]"/]+' }
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false # "x, y:" describes two at once.
              returns_multiple_items: false
              returns_named_value: false
            heading_level: 3
            inherited_members: true
            separate_signature: true
            line_length: 80
            show_attribute_values: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_labels: false
