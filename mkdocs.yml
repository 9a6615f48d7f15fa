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
      - Getting started: using/getting-started.md
      - Coming from SciPy: using/from-scipy.md
      - Choosing a method: using/choosing.md
      - Examples: using/examples.md
      - Tolerances: using/tolerances.md
      - Results: using/results.md
      - Inequalities: using/inequalities.md
      - Sampled constraints: using/sampled-constraints.md
      - Simulators: using/simulators.md
      - Workers: using/workers.md
      - Large problems: using/large-problems.md
      - The default method: using/auto.md
  - Comparing:
      - Studies: comparing/studies.md
      - Test problems: comparing/problems.md
      - Configuration: comparing/configuration.md
      - TR-SSQP: comparing/tr-ssqp.md
      - Rival methods: comparing/rivals.md
      - Oracles: comparing/oracles.md
  - Extending:
      - Architecture: extending/architecture.md
      - Writing plugins: extending/plugins.md
      - Contracts: extending/contracts.md
  - Evidence:
      - Budgets: evidence/applied.md
      - Certificates: evidence/auto.md
      - Peers: evidence/peers.md
      - Units: evidence/units.md
      - Error bars: evidence/error-bars.md
      - Simulators: evidence/simulators.md
      - Sampled constraints: evidence/sampled-constraints.md
      - Speed: evidence/speed.md
      - The paper: evidence/paper.md
      - Oracles: evidence/oracles.md
      - Noise: evidence/noise.md
  - Reference:
      - Command line: reference/cli.md
      - Components: reference/components.md
      - API: reference/api.md
