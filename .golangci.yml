version: "2"
run:
  tests: true
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    # One step to a statement.
    gocritic:
      disable-all: true
      enabled-checks:
        - initClause
        - evalOrder
        - elseif
        - singleCaseSwitch
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Examples are written as a user would write them.
      - path: example_test\.go$
        linters: [errcheck]
        source: '^\s*defer '
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable:
    - gofmt
