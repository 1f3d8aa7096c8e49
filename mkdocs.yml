site_name: torchcs
theme: readthedocs
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Recovering:
      - choosing.md
      - solvers.md
      - terms.md
      - paths.md
      - auto.md
      - instruments.md
      - operators.md
      - penalties.md
      - files.md
      - large.md
      - images.md
      - picture-network.md
      - scikit-learn.md
      - devices.md
  - Research:
      - training.md
      - comparing.md
      - problems.md
      - own-layer.md
  - Methods:
      - methods/admm-mcp.md
      - methods/lca-admm.md
      - methods/madmm.md
      - methods/ipp.md
      - methods/lqla-admm.md
      - methods/lasso.md
      - methods/baselines.md
      - methods/nonconvex.md
      - methods/message-passing.md
      - methods/unrolled.md
      - methods/departures.md
  - Measurements:
      - measurements/index.md
      - speed.md
      - measurements/auto.md
      - measurements/baselines.md
      - measurements/regression.md
      - measurements/tv.md
      - measurements/pictures.md
      - measurements/networks.md
      - papers.md
      - measurements/authors.md
      - measurements/admm-forms.md
      - measurements/safeguards.md
  - Reference:
      - commands.md
      - architecture.md
      - reference.md
