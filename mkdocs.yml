site_name: ndtorch
site_description: Order-constrained tensor factorization for PyTorch
site_dir: build/site
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "/*.py\n__pycache__"
validation: {anchors: warn, omitted_files: warn}
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_", "!^(title|extra_repr|right_inverse)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - The method: method.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Guides:
      - Fitting: fitting.md
      - Curves and predictions: curves.md
      - Losses: losses.md
      - How far to trust a fit: trust.md
      - Your data: data.md
      - Large tensors: large.md
      - GPUs: gpu.md
      - Monotone PyTorch models: nn.md
      - TensorLy and scikit-learn: integrations.md
      - Command line and saved fits: files.md
      - Geometry: geometry.md
  - Reference:
      - API: api.md
      - Benchmarks: benchmarks.md
      - Solvers: solvers.md
      - Architecture: architecture.md
