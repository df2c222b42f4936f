site_name: wellspec
site_description: Which gene-to-gene regressions in a Perturb-seq experiment can be read causally
# The built site opens from a disk. Only its search needs a server, such as `mkdocs serve`.
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md]

nav:
  - Home: index.md
  - Getting started:
      - idea.md
      - tutorial.md
      - A real screen: papalexi.md
      - results.md
  - Your data:
      - formats.md
      - inputs.md
      - designs.md
      - k562.md
  - Large screens:
      - clusters.md
      - file-systems.md
      - performance.md
  - Statistics:
      - methods.md
      - validation.md
  - Reference:
      - Options and columns: reference.md
      - api.md
      - changelog.md
  - Development:
      - architecture.md
      - contributing.md

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - def_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., pipeline]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/site_docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
