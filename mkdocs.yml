site_name: infsup_tf
use_directory_urls: false
theme: readthedocs
hooks: [.ci/docs_hooks.py]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
markdown_extensions: [tables, fenced_code]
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
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - problems.md
  - families.md
  - systems.md
  - eigen.md
  - obstacles.md
  - fits.md
  - solve.md
  - keras.md
  - trust.md
  - files.md
  - high-dimensions.md
  - distributed.md
  - gallery.md
  - method.md
  - paper.md
  - results.md
  - api.md
  - contributing.md
