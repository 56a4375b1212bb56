site_name: cellxr
site_description: Open single-cell count matrices from a disk, a bucket or a link, and read only the cells you need

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [style.css]

nav:
  - Quick start: index.md
  - Guide:
      - recipes.md
      - from-anndata.md
      - data-model.md
      - buckets.md
      - joining.md
      - computing.md
      - scanpy.md
      - training.md
      - converting.md
      - sparse.md
      - surprises.md
  - Formats:
      - formats/anndata.md
      - formats/mudata.md
      - formats/tenx-h5.md
      - formats/mtx.md
      - formats/spatial.md
      - formats/csv.md
      - formats/rds.md
      - formats/h5seurat.md
      - formats/bpcells.md
      - formats/loom.md
      - formats/hca-zarr.md
      - formats/kana.md
      - formats/korg.md
  - Reference:
      - cli.md
      - api.md
      - performance.md
      - reliability.md
  - Plugins:
      - plugins/tutorial.md
      - plugins/reference.md
  - Project:
      - architecture.md
      - contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [packages/core/src]
          options:
            extensions: [griffe_sphinx]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
