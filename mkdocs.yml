site_name: jaxglm
site_description: Insurance pricing models from R formulas, fitted with JAX
use_directory_urls: false # so that the built pages open from a folder, with no server
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/site_hooks.py
watch: [README.md, benchmarks/README.md, jaxglm]

theme:
  name: mkdocs
  highlightjs: false # it would come from the network
  navigation_depth: 3

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      noclasses: true # the theme has no style sheet for Pygments
      pygments_style: friendly
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Models:
      - fitting.md
      - formulas.md
      - inference.md
      - penalties.md
      - zeros.md
  - Pricing:
      - tariff.md
      - current-tariff.md
      - prior.md
      - review.md
      - whole-review.md
      - report.md
      - variation.md
      - sample-size.md
      - experience-rating.md
      - random-effects.md
  - Data in and out:
      - files.md
      - saving.md
      - quotes.md
      - production.md
      - command-line.md
      - large-portfolios.md
      - scikit-learn.md
  - Look-up:
      - interface.md
      - reference.md
      - questions.md
      - coming-from.md
  - The project:
      - speed.md
      - benchmarks.md
      - development.md
