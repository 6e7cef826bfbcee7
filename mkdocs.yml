site_name: jaxhalpern
theme:
  name: material
  font: false
nav:
  - Start: index.md
  - examples.md
  - sets.md
  - general.md
  - minimize.md
  - softmax.md
  - cvxpy.md
  - sparse.md
  - fast.md
  - methods.md
  - statuses.md
  - derivatives.md
  - training.md
  - paper.md
  - performance.md
  - gpu.md
  - accuracy.md
  - migrating.md
  - api.md
  - contributing.md
markdown_extensions:
  - pymdownx.superfences
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
