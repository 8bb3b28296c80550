site_name: torchelastic
site_description: Elastic shape analysis of curves in PyTorch, with losses, layers and statistics
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "*.py"
watch: [README.md, CONTRIBUTING.md, examples, torchelastic]

theme:
  name: material
  font: false  # so that the site needs no network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    primary: teal
extra_css: [style.css]

nav:
  - Home: index.md
  - Start:
      - What an elastic distance is: elastic-distance.md
      - Examples: examples.md
      - From other libraries: migrating.md
      - Upgrading: upgrading.md
  - Use:
      - The paper: paper.md
      - Comparing and aligning: comparing.md
      - Your own metric: metrics.md
      - Holes and parts: regions.md
      - Layers: layers.md
      - Training: training.md
      - Features and neighbours: collections.md
      - Statistics: statistics.md
      - Curves in space: space.md
      - Files: files.md
      - The command line: experiments.md
      - GPUs: devices.md
  - Look up:
      - API: api.md
      - Method: method.md
      - Results: results.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}  # it would ask for a line on every parameter
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            inherited_members: false
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
