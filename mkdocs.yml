site_name: aegis-gym
site_description: A Gymnasium benchmark for scheduling edge inference
site_dir: build/site
use_directory_urls: false
theme:
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [style.css]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tools.mathml
  - tools.table_labels
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 3
            members: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
nav:
  - Tutorial:
      - Welcome: index.md
      - Your first result: tutorial.md
  - Guides:
      - own-scheduler.md
      - training.md
      - alone.md
      - own-agents.md
      - explain.md
      - parts.md
      - own-models.md
      - real-systems.md
      - traces.md
      - reporting.md
      - errors.md
  - Explanations:
      - model.md
      - offloading.md
      - policies.md
      - bound.md
      - results.md
  - Reference:
      - The paper's ids: environment.md
      - The offloading ids: offloading-ids.md
      - The users' ids: users-form.md
      - scenarios.md
      - trace-formats.md
      - evaluation.md
      - glossary.md
      - api.md
      - equations.md
      - development.md
