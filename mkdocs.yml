site_name: aegis-gym
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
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
          paths: [., agents]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members: false
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false}
nav:
  - index.md
  - Environments: [environment.md, tasks.md, offloading.md, wrappers.md, model.md, scenarios.md, parts.md, traces.md]
  - Agents: [policies.md, agents.md, libraries.md]
  - Results: [evaluation.md, own-agents.md, bound.md, suite.md, reproduction.md, speed.md]
  - Reference: [api.md, reference.md, architecture.md, development.md]
