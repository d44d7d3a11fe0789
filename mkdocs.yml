site_name: jaxhess
site_dir: build/site
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
watch: [jaxhess]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - How to:
      - how-to/fit.md
      - how-to/train.md
      - how-to/hessian.md
      - how-to/failures.md
      - stiff.md
      - switches.md
      - orbits.md
      - devices.md
  - Explanation:
      - fitting.md
      - methods.md
      - mathematics.md
      - performance.md
      - architecture.md
      - sweep.md
  - Reference:
      - API:
          - api/solves.md
          - api/derivatives.md
          - api/fits.md
          - api/optim.md
          - api/orbits.md
          - api/plot.md
          - api/tcd.md
      - interface.md
      - curvature.md
      - optimisers.md
      - messages.md
      - tcd.md
