site_name: sqpkit
site_description: Minimise a sampled objective under constraints.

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
  - Using:
      - Getting started: getting-started.md
      - Coming from SciPy: from-scipy.md
      - Choosing a method: choosing.md
      - Examples: examples.md
      - Tolerances: tolerances.md
      - Results: results.md
      - Inequalities: inequalities.md
      - Sampled constraints: sampled-constraints.md
      - Simulators: simulators.md
      - Workers: workers.md
      - Large problems: large-problems.md
      - The default method: auto.md
  - Comparing:
      - Studies: studies.md
      - Test problems: problems.md
      - Configuration: configuration.md
      - TR-SSQP: tr-ssqp.md
      - Rival methods: rivals.md
      - Oracles: oracles.md
  - Extending:
      - Architecture: architecture.md
      - Writing plugins: plugins.md
      - Contracts: contracts.md
  - Evidence:
      - Budgets: evidence/applied.md
      - Certificates: evidence/auto.md
      - Peers: evidence/peers.md
      - Units: evidence/units.md
      - Error bars: evidence/error-bars.md
      - Simulators: evidence/simulators.md
      - Sampled constraints: evidence/sampled-constraints.md
      - Speed: speed.md
      - The paper: paper.md
      - Oracles: evidence/oracles.md
      - Noise: evidence/noise.md
  - Reference:
      - Command line: cli.md
      - Components: components.md
      - API: api.md
