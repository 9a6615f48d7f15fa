site_name: sqpkit
site_description: Minimise a sampled objective under exact constraints.

theme:
  name: mkdocs
  color_mode: auto
  user_color_mode_toggle: true
  highlightjs: false
  navigation_depth: 3

# Pygments colours the code at build time, so that a page loads nothing from another host.
markdown_extensions:
  - codehilite: { guess_lang: false }
extra_css: [site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
            merge_init_into_class: true
            members_order: source
            group_by_category: false
            show_labels: false
            show_if_no_docstring: true
            show_attribute_values: false
            show_root_members_full_path: false
            docstring_style: null

# The built site also works from a folder, without a server.
use_directory_urls: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Solve:
      - Getting started: getting-started.md
      - Coming from SciPy: from-scipy.md
      - Tolerances: tolerances.md
      - Evidence on units: evidence/units.md
      - Evidence on error bars: evidence/error-bars.md
      - Evidence on sampled constraints: evidence/sampled-constraints.md
      - Evidence on test problems and noise: evidence/noise.md
      - Choosing a method: choosing.md
      - Examples: examples.md
      - Bounds and inequalities: inequalities.md
      - Sampled constraints: sampled-constraints.md
      - Large problems, JAX and PyTorch: large-problems.md
      - Workers and progress: workers.md
      - Results: results.md
  - Methods:
      - The default method: auto.md
      - TR-SSQP: tr-ssqp.md
      - Rival methods: rivals.md
      - Oracles: oracles.md
  - Extend:
      - Architecture: architecture.md
      - Writing plugins: plugins.md
      - Contracts: contracts.md
  - Compare:
      - Studies: studies.md
      - Test problems and noise: problems.md
      - The paper's experiments: paper.md
      - Speed: speed.md
  - Reference:
      - Configuration: configuration.md
      - Command line: cli.md
      - Components: components.md
      - API: api.md
