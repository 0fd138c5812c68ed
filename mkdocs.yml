site_name: tabwm-fast
site_dir: build/site
# So that the built site also works from a folder, with no server.
use_directory_urls: false
hooks: [scripts/site_pages.py]
extra_css: [site.css]

theme:
  name: material
  font: false
  palette: { primary: teal }
  features: [navigation.sections, navigation.footer]

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "^__call__$", "!^given$"]
            heading_level: 2
            line_length: 88
            members_order: source
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Guides:
      - guides/marking.md
      - guides/rows.md
      - guides/releases.md
      - guides/detection.md
      - guides/evidence.md
      - guides/data-frames.md
      - guides/databases.md
      - guides/folders.md
      - guides/exports.md
      - guides/unattended.md
      - guides/clusters.md
      - guides/embeddings.md
      - guides/synthetic-data.md
  - Reference:
      - reference/cli.md
      - Python API:
          - Overview: reference/api.md
          - reference/api-functions.md
          - reference/api-classes.md
          - reference/api-results.md
      - reference/columns.md
      - reference/related-columns.md
      - reference/rows-scheme.md
      - reference/exports.md
      - reference/searches.md
      - reference/ledgers.md
      - reference/files.md
      - reference/csv.md
      - reference/engines.md
      - reference/format.md
      - glossary.md
  - Background:
      - method.md
      - robustness.md
      - performance.md
      - paper.md
      - architecture.md
      - contributing.md
