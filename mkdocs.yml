# The manual's site. Zensical builds it: `make docs`.
site_name: udrl
site_description: Unbiased long-run averages and their gradients, for systems that never stop.
site_dir: build/site
use_directory_urls: false # so that the pages also open straight from the disk

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - From a model to a decision: deciding.md
      - Estimating: estimating.md
      - Training: training.md
      - A Gymnasium environment: gymnasium.md
      - Steps, tables and chains: own-systems.md
      - A supply chain: supply-chain.md
      - A pendulum: pendulum.md
      - Queueing networks: networks.md
      - A call centre: call-centre.md
      - Logs: logs.md
      - Learned dynamics: learned-dynamics.md
      - Environments: environments.md
  - Background:
      - Glossary: glossary.md
      - The method: method.md
      - The paper's experiments: paper.md
      - Benchmarks: benchmarks.md
      - Limits: limits.md
  - Reference:
      - reference/index.md
      - udrl: reference/udrl.md
      - udrl.agents: reference/agents.md
      - udrl.envs: reference/envs.md
      - udrl.learned: reference/learned.md
      - udrl.errors: reference/errors.md
      - Results: reference/results.md
      - The command: reference/command.md
      - Saved formats: reference/formats.md
      - Rules for estimates: reference/estimates.md
      - Rules for training: reference/training.md
      - Rules for your own systems: reference/systems.md
      - Rules for networks: reference/networks.md
      - Rules for logs: reference/logs.md
      - Settings: reference/settings.md
  - Extending:
      - extending/index.md
      - A system: extending/system.md
      - An estimator: extending/estimator.md
      - A family of models: extending/family.md
  - Developing:
      - Contributing: contributing.md
      - Architecture: architecture.md

theme:
  font: false # web fonts would need the network
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections, search.highlight]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.snippets: { check_paths: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
