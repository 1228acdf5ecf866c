# `make docs` builds the manual into site/. docs/mkdocs/ has the code that adapts the plain pages to MkDocs.
site_name: fem-robust
site_description: Optimal control of PDEs with uncertain coefficients, for FEniCSx
use_directory_urls: false # So that the pages also open from a folder, without a server.
exclude_docs: |
  /mkdocs/*
  !/mkdocs/style.css
not_in_nav: /repository/

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Contents: index.md
  - Learn:
      - Overview: repository/README.md
      - Tutorial: tutorial.md
      - Second tutorial: study-tutorial.md
      - Examples:
          - Gallery: gallery.md
          - heat_source: examples/heat_source.md
          - boundary_flux: examples/boundary_flux.md
          - burgers: examples/burgers.md
          - burgers_maccormack: examples/burgers_maccormack.md
          - aquifer: examples/aquifer.md
          - heater: examples/heater.md
          - bracket: examples/bracket.md
          - hotplate: examples/hotplate.md
          - plume: examples/plume.md
          - cantilever: examples/cantilever.md
          - cooling: examples/cooling.md
          - pit: examples/pit.md
          - girder: examples/girder.md
          - hole: examples/hole.md
          - obstacle: examples/obstacle.md
  - Do a task:
      - Models: models.md
      - Levels and regions: levels.md
      - Random inputs: inputs.md
      - Constraints: constraints.md
      - Rare failures: reliability.md
      - Shapes: shapes.md
      - Studying a design: study.md
      - Meshes: meshes.md
      - Recipes: recipes.md
      - Testing: testing.md
      - Cluster: cluster.md
      - Adapters: adapters.md
  - Look up:
      - Reference: reference.md
      - API reference: api.md
      - Mesh files: mesh-files.md
      - Output folder: formats.md
      - Glossary: glossary.md
  - Understand:
      - Method: method.md
      - Solvers: solvers.md
      - Validation: validation.md
      - Performance: performance.md
      - Code: code.md
      - Bibliography: bibliography.md

theme:
  name: material
  font: false # The theme would fetch its fonts from the web.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [mkdocs/style.css]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that viewers of plain Markdown give to headings.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

hooks:
  - docs/mkdocs/repository_files.py
  - docs/mkdocs/formulas.py

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"]+' # So that `minimize` finds `fr.minimize(problem)`.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # Read the source, and import neither fem_robust nor DOLFINx.
            extensions: [docs/mkdocs/lazy_exports.py]
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
