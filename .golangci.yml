version: "2"

run:
  build-tags: [e2e, bench, machine]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - exhaustive
    - gocritic
    - gosec
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usetesting
  settings:
    depguard: # the layers of docs/development.md
      rules:
        scenario:
          files: ["${base-path}/scenario/**"]
          deny: [{ pkg: apdugate/drivers }, { pkg: apdugate/agent }, { pkg: apdugate/firmware }]
        firmware:
          files: ["${base-path}/firmware/**"]
          deny: [{ pkg: apdugate/scenario }, { pkg: apdugate/drivers }, { pkg: apdugate/agent }]
        drivers:
          files: ["${base-path}/drivers/**"]
          deny: [{ pkg: apdugate/agent }, { pkg: apdugate/firmware }]
        session:
          files: ["${base-path}/agent/internal/session/**"]
          deny: [{ pkg: encoding/json }, { pkg: github.com/eclipse }, { pkg: apdugate/agent/api }, { pkg: apdugate/drivers/pcsc }]
    exhaustive:
      default-signifies-exhaustive: true
    gosec:
      excludes:
        - G104 # errcheck does this
        - G115 # wire formats truncate integers on purpose
        - G304 # reading the files that the user names is the job
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules:
      - path: pacecrypto # crypto/ecdh has neither brainpool curves nor point addition
        text: SA1019
      - path: _test\.go|^build/ # tests start programs, and seed their random numbers
        text: "G204|G404|G702|G703"

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [apdugate]
