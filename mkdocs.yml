site_name: cmdp-lp
site_description: Certified forwarding policies and LQG controllers for control loops over lossy wireless networks
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages also open as files

# A new page needs a line here, and one in the README's table.
nav:
  - Home: index.md # the README
  - Tutorial: tutorial.md
  - Guides:
      - Verify a policy: verify.md
      - Real radios: radios.md
      - Several loops: loops.md
      - Benchmark solvers: benchmark.md
      - Add constraints: extend.md
      - Any MDP: mdp.md
      - Control under loss: control.md
      - Deploy a controller: deploy.md
      - Results and the report: report.md
  - Background:
      - The model: model.md
      - Performance: performance.md
      - The paper: paper.md
  - Reference: # docs/site/hooks.py adds the API to this section
      - Command line: command-line.md
      - File formats: formats.md
      - MDP files: mdp-files.md
      - Python: python.md
  - Development:
      - Contributing: contributing.md # CONTRIBUTING.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  __pycache__/
extra_css: [site/style.css]
watch: [README.md, CONTRIBUTING.md, cmdp_lp, lqg]

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false } # some are **options
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true
