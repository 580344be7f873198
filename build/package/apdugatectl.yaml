# For nfpm, which build/release runs in a folder of the files that it has made.
name: apdugatectl
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: utils
priority: optional
maintainer: The apdugate project <apdugate@example.invalid>
description: |-
  tool for producers and operators of apdugate gateways
  It signs, sends and explains scenarios, and signs and rolls out updates.
umask: 0o022
contents:
  - { src: apdugatectl, dst: /usr/bin/apdugatectl }
  - { src: apdugatectl.1.gz, dst: /usr/share/man/man1/ }
  - { src: apdugatectl.bash, dst: /usr/share/bash-completion/completions/apdugatectl }
  - { src: apdugatectl.zsh, dst: /usr/share/zsh/vendor-completions/_apdugatectl }
  - { src: copyright, dst: /usr/share/doc/apdugatectl/ }
